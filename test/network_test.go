package test

import (
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

const (
	xdp = xdpudt.PathXDP
	udp = xdpudt.PathUDP
)

// otherTraffic echoes over kernel TCP between the hosts until the test ends,
// and returns a count of the round trips.
func otherTraffic(t *testing.T, a, b side) *atomic.Int64 {
	t.Helper()
	l := must(inside(b, func() (net.Listener, error) { return net.Listen("tcp", b.addr(0)) }))(t)
	c := must(inside(a, func() (net.Conn, error) { return net.Dial("tcp", l.Addr().String()) }))(t)
	s := must(l.Accept())(t)
	t.Cleanup(func() { _, _, _ = l.Close(), c.Close(), s.Close() })
	trips := new(atomic.Int64)
	go func() { _, _ = io.Copy(s, s) }()
	go func() {
		for one := []byte{1}; ; time.Sleep(5 * time.Millisecond) {
			_, _ = c.Write(one)
			if _, err := c.Read(one); err != nil {
				return
			}
			trips.Add(1)
		}
	}()
	return trips
}

func TestAGibibyteArrivesIntact(t *testing.T) {
	testenv.NeedXDP(t)
	for i, tc := range []struct {
		from, to     xdpudt.Path
		ipv6, routed bool
	}{
		{xdp, xdp, false, false},
		{xdp, udp, false, false},
		{udp, udp, false, false},
		{xdp, xdp, true, false},
		{udp, xdp, true, false},
		{udp, udp, true, false},
		{xdp, xdp, false, true},
		{udp, xdp, false, true},
		{udp, udp, false, true},
		{xdp, xdp, true, true},
		{xdp, udp, true, true},
	} {
		t.Run(fmt.Sprintf("%s-%s,ipv6=%v,routed=%v", tc.from, tc.to, tc.ipv6, tc.routed), func(t *testing.T) {
			build := testenv.Pair
			if tc.routed {
				build = testenv.Routed
			}
			l := build(t, netlab.Options{})
			a, b := on(l.A, tc.from), on(l.B, tc.to)
			if tc.ipv6 {
				a, b = a.v6(), b.v6()
			}
			c, s := connect(t, a, b)
			trips := otherTraffic(t, a, b)
			usual := int64(128 << 20)
			if i < 3 {
				usual = 1 << 30
			}
			transfer(t, c, s, sized(4<<20, usual, 1<<30))
			transfer(t, s, c, 1<<20)
			eventually(t, "other traffic flows", func() bool { return trips.Load() > 3 })

			stamps := map[xdpudt.Path]xdpudt.StampSource{xdp: xdpudt.StampXDP, udp: xdpudt.StampSocket}
			if from, to := c.Stats(), s.Stats(); from.Path != tc.from || to.Path != tc.to || from.MTU != 1500 ||
				to.Timestamps != stamps[tc.to] || to.HostDrops.BadChecksum+to.Invalid > 0 {
				t.Errorf("sender %+v\nreceiver %+v", from, to)
			}
		})
	}
}

func TestEveryModeCarriesData(t *testing.T) {
	for asked, want := range map[xdpudt.XDPMode]xdpudt.XDPMode{
		xdpudt.XDPAuto: xdpudt.XDPCopy, xdpudt.XDPCopy: xdpudt.XDPCopy, xdpudt.XDPGeneric: xdpudt.XDPGeneric,
	} {
		for _, peer := range paths {
			t.Run(fmt.Sprint(asked, "-", peer), func(t *testing.T) {
				testenv.NeedXDP(t)
				l := testenv.Pair(t, netlab.Options{})
				a := on(l.A, xdp)
				a.cfg.XDPMode = asked
				c, s := connect(t, a, on(l.B, peer))
				transfer(t, c, s, 4<<20)
				transfer(t, s, c, 4<<20)
				if got := c.Stats().XDPMode; got != want {
					t.Errorf("got mode %q", got)
				}
			})
		}
	}
}

// largest is a Capturer that notes the longest datagram.
type largest struct{ bytes atomic.Int64 }

func (l *largest) Capture(_ time.Time, _, _ netip.AddrPort, data []byte) {
	for n, old := int64(len(data)), l.bytes.Load(); n > old && !l.bytes.CompareAndSwap(old, n); {
		old = l.bytes.Load()
	}
}

func TestPacketsFillTheMTUAndNoMore(t *testing.T) {
	testenv.NeedXDP(t)
	for _, tc := range []struct{ link, peerCap int }{{1280, 0}, {1500, 1400}, {3000, 0}, {9000, 0}} {
		for _, path := range paths {
			t.Run(fmt.Sprint(tc, path), func(t *testing.T) {
				l := testenv.Pair(t, netlab.Options{MTU: tc.link})
				for headers, family := range map[int]func(side) side{28: func(s side) side { return s }, 48: side.v6} {
					var seen largest
					a, b := family(on(l.A, path)), family(on(l.B, xdp))
					a.cfg.Capture, b.cfg.MTU = &seen, tc.peerCap
					c, s := connect(t, a, b)
					transfer(t, c, s, 2<<20)
					transfer(t, s, c, 2<<20)
					want := tc.link
					if tc.peerCap > 0 {
						want = tc.peerCap
					}
					if got := int(seen.bytes.Load()) + headers; got != want || c.Stats().MTU != want {
						t.Errorf("the largest packet had %d bytes and Stats says %d, want %d", got, c.Stats().MTU, want)
					}
				}
			})
		}
	}
}

func eachPath(t *testing.T, test func(t *testing.T, path xdpudt.Path)) {
	t.Helper()
	testenv.NeedXDP(t)
	for _, path := range paths {
		t.Run(string(path), func(t *testing.T) { test(t, path) })
	}
}

func TestANarrowHopIsFound(t *testing.T) {
	eachPath(t, func(t *testing.T, path xdpudt.Path) {
		l := testenv.Emulated(t, netlab.WireConfig{RTT: 2 * time.Millisecond, BitsPerSecond: 200e6, BlackHoleAbove: 1420})
		c, s := connect(t, on(l.A, path), on(l.B, path))
		transfer(t, c, s, 1<<20)
		if mtu := c.Stats().MTU; mtu > 1420 || mtu < 1280 {
			t.Errorf("settled on an MTU of %d", mtu)
		}
	})
}

func TestLossAndReorderingOnRealPackets(t *testing.T) {
	eachPath(t, func(t *testing.T, path xdpudt.Path) {
		l := testenv.Emulated(t, netlab.WireConfig{
			RTT: 4 * time.Millisecond, BitsPerSecond: 200e6, Loss: 0.05, ReverseLoss: 0.05, Reorder: 0.05,
		})
		a := on(l.A, path)
		a.cfg.Controller = must(cc.Parse("fixed:rate=100M"))(t)
		c, s := connect(t, a, on(l.B, path))
		transfer(t, c, s, 4<<20)
		if from, to := c.Stats(), s.Stats(); from.PacketsLost == 0 || to.PacketsMissed == 0 {
			t.Errorf("no loss was counted:\n%+v\n%+v", from, to)
		}
	})
}

func TestCongestionMarksAreEchoed(t *testing.T) {
	eachPath(t, func(t *testing.T, path xdpudt.Path) {
		l := testenv.Emulated(t, netlab.WireConfig{RTT: 2 * time.Millisecond, BitsPerSecond: 20e6, MarkAbove: time.Microsecond})
		for spec, marked := range map[string]bool{"mraimd": true, "aimd": false} {
			for _, family := range []func(side) side{func(s side) side { return s }, side.v6} {
				a := family(on(l.A, path))
				a.cfg.Controller = must(cc.Parse(spec))(t)
				c, s := connect(t, a, family(on(l.B, path)))
				transfer(t, c, s, 200_000)
				if got := c.Stats().PacketsMarked; (got > 0) != marked {
					t.Errorf("%s to %v: %d marks", spec, c.RemoteAddr(), got)
				}
			}
		}
	})
}

func TestAWildcardListenerAnswersFromTheDialledAddress(t *testing.T) {
	eachPath(t, func(t *testing.T, path xdpudt.Path) {
		l := testenv.Pair(t, netlab.Options{})
		b := on(l.B, path)
		listener := must(b.tryListen(":9000"))(t)
		defer listener.Endpoint().Close()
		for first, bits := range map[netip.Addr]int{l.B.IPv4: 24, l.B.IPv6: 64} {
			second := first.Next().Next().Next()
			check(t, l.B.AddAddress(netip.PrefixFrom(second, bits)))
			for _, ip := range []netip.Addr{first, second} {
				addr := netip.AddrPortFrom(ip, 9000).String()
				c := must(on(l.A, udp).tryDial(t, addr))(t)
				s := must(listener.AcceptConn(t.Context()))(t)
				transfer(t, s, c, 100_000)
				if s.LocalAddr().String() != addr || s.Stats().Path != path {
					t.Errorf("dialled %s, accepted on %v by %s", addr, s.LocalAddr(), s.Stats().Path)
				}
			}
		}
	})
}

func TestEveryQueueIsServed(t *testing.T) {
	testenv.NeedXDP(t)
	for _, peer := range paths {
		t.Run(string(peer), func(t *testing.T) {
			l := testenv.Pair(t, netlab.Options{Queues: 4})
			listener := on(l.B, xdp).listen(t)
			var waits []func() error
			for range 16 {
				c, s := on(l.A, peer).dial(t, listener)
				waits = append(waits, startTransfer(c, s, 1<<20), startTransfer(s, c, 1<<20))
			}
			for _, wait := range waits {
				check(t, wait())
			}
			if queues := listener.Endpoint().Stats().Queues; queues != 4 {
				t.Errorf("%d queues", queues)
			}
		})
	}
}

func TestARouteByAnotherDeviceIsNotASilentFallback(t *testing.T) {
	testenv.NeedXDP(t)
	l := testenv.Routed(t, netlab.Options{})
	router, listener := on(l.ToA, xdp), on(l.B, udp).listen(t)
	if _, err := router.tryDial(t, listener.Addr().String()); err == nil || !strings.Contains(err.Error(), l.ToA.Dev) {
		t.Errorf("without Fallback: %v", err)
	}
	router.cfg.Fallback = true
	c, s := router.dial(t, listener)
	exchange(t, c, s)
	if st := c.Stats(); st.Path != udp || st.FallbackReason == "" {
		t.Errorf("path %s, reason %q", st.Path, st.FallbackReason)
	}
}
