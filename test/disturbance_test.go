package test

import (
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// midTransfer runs disturb while a slow transfer is under way, which must survive it.
func midTransfer(t *testing.T, a, b side, disturb func()) {
	t.Helper()
	c, s := connect(t, a, b)
	c.SetMaxRate(8e6)
	wait := startTransfer(c, s, 16<<20)
	eventually(t, "data flows", func() bool { return s.Stats().BytesReceived > 50_000 })
	disturb()
	c.SetMaxRate(0)
	check(t, wait())
}

func TestALinkThatGoesDownAndUp(t *testing.T) {
	t.Parallel()
	eachPath(t, func(t *testing.T, path xdpudt.Path) {
		l := testenv.Pair(t, netlab.Options{})
		midTransfer(t, on(l.A, path), on(l.B, path), func() {
			for _, h := range l.Hosts {
				check(t, h.SetUp(false))
				time.Sleep(300 * time.Millisecond)
				check(t, h.SetUp(true))
			}
		})
	})
}

func TestANextHopThatChangesItsMAC(t *testing.T) {
	t.Parallel()
	testenv.NeedXDP(t)
	l := testenv.Routed(t, netlab.Options{})
	midTransfer(t, on(l.A, xdp), on(l.B, xdp), func() {
		check(t, l.ToA.SetMAC(net.HardwareAddr{2, 0, 0, 0, 0, 0x77}))
		check(t, l.B.SetMAC(net.HardwareAddr{2, 0, 0, 0, 0, 0x78}))
	})
}

func TestARemovedInterfaceGivesErrors(t *testing.T) {
	testenv.NeedXDP(t)
	l := testenv.Pair(t, netlab.Options{})
	listener := on(l.B, xdp).listen(t)
	c, s := on(l.A, xdp).dial(t, listener)
	wait := startTransfer(c, s, 1<<40)
	check(t, l.A.Remove())
	_, acceptErr := listener.Accept()
	for _, err := range []error{wait(), acceptErr} {
		if err == nil || !strings.Contains(err.Error(), "stopped working") {
			t.Errorf("got %v", err)
		}
	}
}

// The four cases share their time. Each pause is longer than PeerTimeout.
func TestLongPauses(t *testing.T) {
	t.Parallel()
	testenv.NeedXDP(t)
	idle, pause, timeout := 6*time.Second, 5*time.Second, 3*time.Second
	if *fullSize {
		idle, pause, timeout = time.Minute, 30*time.Second, xdpudt.DefaultPeerTimeout
	}
	l := testenv.Pair(t, netlab.Options{})
	var idlers, paused [][2]*xdpudt.Conn
	for _, path := range paths {
		a, b := on(l.A, path), on(l.B, path)
		a.cfg.PeerTimeout, b.cfg.PeerTimeout = timeout, timeout
		c, s := connect(t, a, b)
		idlers = append(idlers, [2]*xdpudt.Conn{c, s})
		c, s = connect(t, a, b)
		paused = append(paused, [2]*xdpudt.Conn{c, s})
		go func() { _, _ = c.ReadFrom(source(64 << 20)) }()
	}
	time.Sleep(pause)
	for _, ends := range paused {
		eventually(t, "the paused reader is blamed", func() bool { return ends[0].Stats().Limited.Dominant() == xdpudt.LimitPeerWindow })
		got, want := make([]byte, len(noise)), string(noise)
		for range 64 << 20 / len(noise) {
			if must(io.ReadFull(ends[1], got))(t); string(got) != want {
				t.Fatal("the stream is damaged")
			}
		}
	}
	time.Sleep(idle - pause)
	for _, ends := range idlers {
		transfer(t, ends[0], ends[1], 1<<20)
	}
}
