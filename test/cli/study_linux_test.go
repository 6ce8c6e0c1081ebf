package cli

import (
	"math"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/xdpudt/xdpudt/internal/datapath/nic"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// The kernel's timers space the packets, so load on the machine matters little.
// One bucket is larger than a first train.
func TestProbeThroughTokenBuckets(t *testing.T) {
	t.Parallel()
	testenv.NeedXDP(t)
	network := testenv.Routed(t, netlab.Options{})
	a, b := network.A, network.B
	must(t, a.SetOffloads(false))
	must(t, b.SetOffloads(false))
	must(t, network.ToB.Shape(10e6, 32<<10, 200*time.Millisecond))
	must(t, network.ToA.Shape(5e6, 3000, 200*time.Millisecond))
	readyServer(command(t, "bench -s").in(b), b.IPv4.String())
	for flags, want := range map[string]struct {
		rate   float64
		stamps string
	}{"": {10e6, "socket"}, "-R --dev " + a.Dev: {5e6, "xdp"}} {
		r := command(t, "probe -J --light "+flags, b.IPv4.String()).in(a).exits(0).probed()
		rate := want.rate * 1500 / 1514 // the bucket counts Ethernet headers
		if math.Abs(r.Capacity/rate-1) > 0.03 || r.Low > r.Capacity || r.High < r.Capacity || r.Timestamps != want.stamps || r.Coalescence.Detected == nil {
			t.Errorf("probe %s: %+v, want %+v", flags, r, want)
		}
	}
}

func TestStudyOnVethPointsToTheEmulatedWire(t *testing.T) {
	t.Parallel()
	a := testenv.Pair(t, netlab.Options{}).A
	command(t, "study --dev "+a.Dev).in(a).exits(1, "no interrupt coalescing.*no arguments for the emulated wire")
}

// A tap device has a real rx-frames, though the packets here go round it.
func TestStudyRestoresTheDevice(t *testing.T) {
	t.Parallel()
	network := testenv.Pair(t, netlab.Options{})
	a, b := network.A, network.B
	tap := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "tap0"}, Mode: netlink.TUNTAP_MODE_TAP}
	if err := a.Do(func() error { return netlink.LinkAdd(tap) }); err != nil {
		testenv.Skipf(t, "no tap device: %v", err)
	}
	device := testenv.In(t, a, func() (*nic.Device, error) { return nic.Open("tap0") })
	defer device.Close()
	frames := func() uint32 {
		c, err := device.Coalescing()
		must(t, err)
		return c.RxFrames
	}
	_, err := device.SetCoalescing(nic.Coalescing{RxFrames: 5})
	must(t, err)
	readyServer(command(t, "bench -s").in(b), b.IPv4.String())
	study := func(flags string) *process {
		return command(t, "study --nic tap0 --rx-usecs 0 --rx-frames 32 --no-sim "+flags, b.IPv4.String(), "-o", tempFile(t, "out")).in(a)
	}

	study("--repeats 1 -t 0.1").exits(0, "Skipping adaptive-rx on", "reached through "+a.Dev, `\[2/2\] rx-usecs 0 rx-frames 32`)
	equal(t, "rx-frames after a study", frames(), 5)

	p := study("--repeats 100 -t 0.1").start()
	p.await(`\[ *1/200\]`)
	eventually(t, "the next setting holds", func() bool { return frames() == 32 })
	p.signal(syscall.SIGTERM).exits(128+int(syscall.SIGTERM), "runs that finished")
	equal(t, "rx-frames after a signal", frames(), 5)
}
