package xdplink

import (
	"net"
	"testing"

	"github.com/vishvananda/netlink"
	"pgregory.net/rapid"

	"github.com/xdpudt/xdpudt/afxdp"
	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/nic"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

func TestZeroCopyAlwaysFillsTheNICsRing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		i := iface{queues: rapid.IntRange(1, 256).Draw(t, "queues"), rxRing: rapid.IntRange(0, 8192).Draw(t, "ring")}
		asked := afxdp.Config{Mode: afxdp.ZeroCopy, FrameBytes: rapid.IntRange(1294, 9014).Draw(t, "frame")}
		cfg, _ := i.size(asked, rapid.IntRange(0, DeviceBudgetBytes).Draw(t, "budget"))
		if cfg.RxChunks < i.rxRing+maxBatch+minRxChunks || cfg.MemoryBytes() < 4096*cfg.RxChunks {
			t.Fatalf("%+v takes %d bytes", cfg, cfg.MemoryBytes())
		}
	})
}

func TestTheGateShedsOursAndOpensAgain(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	a, b := open(t, l.A, Options{}), open(t, l.B, Options{})
	const room, excess = 300, 200
	q := b.queues[0]
	gate, err := b.program.Gate(0)
	must(t, err)
	q.room = room
	q.guard(gate)

	f, _ := a.resolved(l.B.IPv4)
	other, peer := kernelSocket(t, l.B, port+1), kernelSocket(t, l.A, port)
	datagrams := series(room+excess, 200)
	for round := uint64(1); round <= 3; round++ {
		a.send(f, datagrams...)
		eventually(t, "the excess to be counted", func() bool { return q.Counters() == link.Counters{RxHostDrops: excess * round} })
		_, err := peer.WriteTo([]byte("for the host"), &net.UDPAddr{IP: l.B.IPv4.AsSlice(), Port: port + 1})
		must(t, err)
		read(t, other, []byte("for the host"))
		b.expect(datagrams[:room]...)
	}
	if must(t, b.Close()); q.Counters().RxHostDrops != 3*excess {
		t.Errorf("after Close: %+v", q.Counters())
	}
}

func TestDevicesThatHandOnANativeProgramGetGeneric(t *testing.T) {
	ports := nic.Stack{Lower: []nic.Info{{MaxRxQueues: 4}, {MaxRxQueues: 2}}}
	for _, c := range []struct {
		kind    string
		stack   nic.Stack
		generic bool
		queues  int
	}{{"bond", ports, true, 4}, {"bond", nic.Stack{}, true, 16}, {"device", ports, true, 4}, {"device", nic.Stack{}, false, 16}} {
		info := nic.Info{Kind: c.kind, RxQueues: 16, TxQueues: 16}
		i := iface{mtu: 1500, genericOnly: GenericOnly(info, c.stack)}
		auto, err := i.attempts(Auto, true)
		must(t, err)
		_, refusal := i.attempts(Copy, true)
		if (auto[0].mode == Generic) != c.generic || (refusal != nil) != c.generic || Queues(info, c.stack) != c.queues {
			t.Errorf("%+v: tries %v, copy gives %v, %d queues", c, auto, refusal, Queues(info, c.stack))
		}
	}
}

func TestAProgramAboveIsFoundWithoutAttaching(t *testing.T) {
	h := testenv.Pair(t, netlab.Options{}).A
	must(t, h.Do(func() error {
		parent, err := netlink.LinkByName(h.Dev)
		if err != nil {
			return err
		}
		return netlink.LinkAdd(&netlink.Macvlan{LinkAttrs: netlink.LinkAttrs{Name: "above", ParentIndex: parent.Attrs().Index, Flags: net.FlagUp}})
	}))
	check := func() error { return Check(h.Dev) }
	if must(t, h.Do(check)); attached(t, h) {
		t.Error("Check attached a program")
	}
	above := testenv.In(t, h, func() (*Device, error) { return Open("above", Options{}) })
	defer above.Close()
	if !above.Stacked() || h.Do(check) == nil {
		t.Errorf("stacked %v, and Check below it gives %v", above.Stacked(), h.Do(check))
	}
	wantRefusal(t, h, h.Dev, Options{}, "attached to above")
}
