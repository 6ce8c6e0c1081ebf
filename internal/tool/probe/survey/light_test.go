package survey

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/capacity"
	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/lab/netpath"
	"github.com/xdpudt/xdpudt/internal/lab/sim"
	"github.com/xdpudt/xdpudt/internal/tool/probe/gauge"
)

// between draws evenly on a logarithmic scale.
func between(random *rand.Rand, lo, hi float64) float64 {
	return lo * math.Pow(hi/lo, random.Float64())
}

// harm is what other flows met during a probe.
type harm struct {
	voiceLost, voicePackets int
	// voiceDelay is the 95th percentile of the time in the queue.
	voiceDelay time.Duration
	// share is the part of the link's time that the probe's new packets took.
	share float64
}

// harmOf probes a path beside a call: 80 kbit/s in the smallest packets simulated.
func harmOf(t *testing.T, trial Trial) (harm, Outcome) {
	t.Helper()
	const voiceRate, voiceBytes, settle = 80e3, 576, 2 * time.Second
	steady, err := cc.Fixed{BitsPerSecond: voiceRate}.Factory()
	if err != nil {
		t.Fatal(err)
	}
	var delays []time.Duration
	var next, lost uint64
	o, err := simulateBeside(t.Context(), trial, settle, sim.Flow{
		Controller: steady, PacketBytes: voiceBytes, RTT: trial.Path.RTT(),
		Observe: func(a capacity.Arrival, _ time.Duration) {
			if len(delays) > 0 && a.Number > next {
				lost += a.Number - next
			}
			next, delays = max(next, a.Number+1), append(delays, a.At-a.Sent)
		},
	})
	if err != nil || o.Failure != nil {
		t.Fatal(o, err)
	}
	slices.Sort(delays)
	return harm{
		voiceLost: int(lost), voicePackets: len(delays), voiceDelay: delays[len(delays)*95/100] - delays[0],
		share: 8 * float64(o.Result.Bytes) / o.Result.Seconds / trial.Path.Out.BitsPerSecond,
	}, o
}

func TestDefaultLeavesOtherTrafficAlone(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var lost, packets int
	for range 200 {
		rate := between(random, 500e3, 1e9)
		trial := on(t, fmt.Sprintf("rate=%.0f,rtt=%.1fms,queue=%.0fp", rate, between(random, 0.5, 300), between(random, 4, 2000)), Trial{})
		// The shortest train has three packets, and the call's own may wait behind it.
		allowed := max(15*time.Millisecond, time.Duration(4*8*1500/rate*float64(time.Second)))
		h, o := harmOf(t, trial)
		lost, packets = lost+h.voiceLost, packets+h.voicePackets
		if h.voiceDelay > allowed || h.share > 0.1 || o.Misleads() {
			t.Errorf("%+v\n%v", h, o)
		}
	}
	if 1000*lost > packets {
		t.Errorf("the calls lost %d of %d packets", lost, packets)
	}
}

// A train can take the place of a packet in a full queue, so the flow may back off
// sooner than it would have. That is chance, so the test leaves out the worst tenth.
func TestDefaultLeavesCUBICItsRate(t *testing.T) {
	const settle = 5 * time.Second
	cubic, err := cc.Parse("cubic")
	if err != nil {
		t.Fatal(err)
	}
	random := rand.New(rand.NewPCG(5, 6))
	var kept []float64
	for range 100 {
		spec := fmt.Sprintf("rate=%.0f,rtt=%.1fms,queue=%.0fp", between(random, 1e6, 100e6), between(random, 1, 200), between(random, 8, 1000))
		trial := on(t, spec, Trial{})
		var packets float64
		flow := sim.Flow{Controller: cubic, Observe: func(a capacity.Arrival, _ time.Duration) {
			if a.At > settle {
				packets++
			}
		}}
		o, err := simulateBeside(t.Context(), trial, settle, flow)
		if err != nil || o.Failure != nil {
			t.Fatal(o, err)
		}
		beside := packets
		packets = 0
		alone := sim.Over(trial.Path, settle+time.Duration(o.Result.Seconds*float64(time.Second)), flow)
		if _, err := sim.Run(t.Context(), alone); err != nil {
			t.Fatal(err)
		}
		kept = append(kept, beside/packets)
	}
	if slices.Sort(kept); median(kept) < 0.95 || kept[len(kept)/10] < 0.9 {
		t.Errorf("CUBIC kept %.2f of its rate", kept)
	}
}

// This shows that harmOf can see harm.
func TestLoadHarmsOtherTraffic(t *testing.T) {
	if h, o := harmOf(t, on(t, "rate=20M,rtt=20ms,queue=40ms", Trial{Load: true})); h.voiceDelay < 30*time.Millisecond || h.share < 0.5 {
		t.Errorf("%+v\n%v", h, o)
	}
}

func TestTrainsWarnOrGiveNoFigure(t *testing.T) {
	for _, c := range []struct {
		spec string
		Trial
		// want is a warning, or the basis of a result without a figure.
		want string
	}{
		{spec: "rate=200M,rtt=20ms,queue=50ms,slot=8ms", want: string(gauge.WithinSlots)},
		{spec: "rate=20M,rtt=20ms,queue=50ms,slot=2ms", want: string(gauge.Batched)},
		{spec: "rate=9M,rtt=1ms,queue=20ms,slot=1.1ms", want: string(gauge.Uneven)},
		{spec: "rate=100M,rtt=10ms,queue=20ms,out.police=5M/9000", want: string(gauge.Overflowed)},
		{spec: "rate=1.7M,rtt=1ms,queue=100ms,slot=3.4ms", want: string(gauge.Jittery)},
		{spec: "rate=100M,rtt=10ms,queue=4p", want: string(gauge.Overflowed)},
		{spec: "rate=50G,rtt=1ms,queue=2ms", want: string(gauge.Brief)},
		{spec: "rate=1G,rtt=1ms,queue=20ms", Trial: Trial{CrossShare: 0.5, Hold: 125 * time.Microsecond, NICFactor: 1}, want: string(gauge.Batched)},
		{spec: "rate=100M,rtt=1ms,queue=20ms", Trial: Trial{CrossShare: 0.5, NICFactor: 1}, want: string(gauge.Uneven)},
	} {
		o, err := Simulate(t.Context(), on(t, c.spec, c.Trial))
		if r := o.Result; err != nil || !slices.Contains(r.Warnings, gauge.Warning(c.want)) && (o.Figure() || string(r.Basis) != c.want) {
			t.Errorf("%v %q, %v\nwant %q", o, r.Warnings, err, c.want)
		}
	}
}

func TestTrainsOnQuietPaths(t *testing.T) {
	for _, spec := range []string{"rate=100k,rtt=600ms,queue=6p", "rate=3M,rtt=30ms,queue=20p", "rate=100M,rtt=1ms,queue=40ms", "rate=10G,rtt=100ms,queue=10ms"} {
		if o, err := Simulate(t.Context(), on(t, spec, Trial{})); err != nil || !o.Figure() || !o.Covered || o.Warned() || o.Result.Lossy || o.Result.PairMedian.Capacity == nil {
			t.Error(o, o.Result.Warnings, err)
		}
	}
}

// A policer whose bucket holds a train leaves no sign, and the command always says so.
func TestTrainsSeldomMislead(t *testing.T) {
	outcomes, err := Survey{Seed: 2, Paths: 500, Bounds: netpath.Everywhere, Probe: Simulate, Workers: 2}.Run(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	var text strings.Builder
	if err := Write(&text, outcomes, 0); err != nil {
		t.Fatal(err)
	}
	plain := Count(outcomes, func(o Outcome) bool { return !o.Warned() })
	misleading := Count(outcomes, func(o Outcome) bool { return o.Misleads() && !o.Policed() })
	if 2*plain.Figures < len(outcomes) || 100*misleading.Figures > len(outcomes) {
		t.Error(&text)
	}
	for _, o := range outcomes {
		if o.Policed() && o.Result.UnpolicedBytes > float64(o.Path.Out.Policer.BucketBytes) {
			t.Errorf("no bucket under %g bytes, but\n%v", o.Result.UnpolicedBytes, o)
		}
	}
}
