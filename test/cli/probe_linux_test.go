package cli

import (
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/netpath"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

func TestProbeLeavesTheLinkAlone(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		rate        float64
		bucketBytes int
		queue       time.Duration
		mostBytes   int
	}{
		"fast":          {100e6, 3100, 40 * time.Millisecond, 4 << 20},
		"slow":          {1e6, 1600, 200 * time.Millisecond, 100 << 10},
		"shallow queue": {10e6, 3100, 5 * time.Millisecond, 400 << 10},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			network := testenv.Routed(t, netlab.Options{})
			a, b := network.A, network.B
			must(t, a.SetOffloads(false))
			must(t, network.ToB.Shape(c.rate, c.bucketBytes, c.queue))
			readyServer(command(t, "bench -s").in(b), b.IPv4.String())
			p := command(t, "probe -J", b.IPv4.String()).in(a).start()
			<-p.exited // with status 1 if a busy machine spoils the gaps
			if r := p.probed(); r.Method != "trains" || r.Bytes == 0 || r.Bytes > c.mostBytes || !strings.Contains(r.Note, "--load") {
				t.Errorf("%+v", r)
			}
		})
	}
}

func TestProbeWarnsOfAPolicer(t *testing.T) {
	t.Parallel()
	path, err := netpath.Parse("rate=50M,rtt=4ms,queue=50ms,out.police=1M/6000", nil)
	must(t, err)
	network := testenv.Emulated(t, netlab.WireConfig{Path: &path})
	readyServer(command(t, "bench -s").in(network.B), network.B.IPv4.String())
	p := command(t, "probe", network.B.IPv4.String()).in(network.A).start()
	p.await("warning +longer trains lost packets")
	p.await("--load settles")
}

// A busy machine can stall the wire so that a probe cannot tell, or reads low.
// It is then run again, but there is no excuse for a figure that is too high.
func TestProbeOnEmulatedPaths(t *testing.T) {
	t.Parallel()
	const rate, tries = 10e6, 3
	for spec, flags := range map[string]string{
		"rate=10M,rtt=4ms,queue=50ms,slot=8ms":      "",
		"rate=10M,rtt=4ms,queue=50ms,police=3M/40K": "-R",
	} {
		t.Run(spec, func(t *testing.T) {
			t.Parallel()
			path, err := netpath.Parse(spec, nil)
			must(t, err)
			want, misses := path.Out.Policer, 0
			repeatWhileDisturbed(t, func() string {
				network := testenv.Emulated(t, netlab.WireConfig{Path: &path})
				readyServer(command(t, "bench -s").in(network.B), network.B.IPv4.String())
				p := command(t, "probe -J --load "+flags, network.B.IPv4.String()).in(network.A).start()
				<-p.exited // within a minute, and with status 1 if it cannot tell
				r := p.probed()
				t.Logf("%+v, policer %+v", r, r.Policer)
				if r.Low > 1.25*rate {
					t.Fatal("too high")
				}
				if want.BitsPerSecond == 0 && r.Policer == nil && math.Abs(r.Capacity/rate-1) < 0.15 || r.Policer != nil &&
					math.Abs(r.Policer.Rate/want.BitsPerSecond-1) < 0.15 && math.Abs(r.Policer.Bucket/float64(want.BucketBytes)-1) < 0.3 {
					return ""
				}
				s := network.Wire.Stats()
				late := max(s.Forward.MaxLateness, s.Reverse.MaxLateness)
				if late <= 5*time.Millisecond {
					misses++
				}
				if misses == tries {
					t.Fatalf("not found in %d tries", tries)
				}
				return fmt.Sprintf("not found, on a wire that ran %v late", late)
			})
		})
	}
}
