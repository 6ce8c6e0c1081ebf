package udplink

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

func listenIn(t *testing.T, h *netlab.Host, addr string) *Socket {
	t.Helper()
	return testenv.In(t, h, func() (*Socket, error) { return listen(t, addr), nil })
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func repeat(size, count int) []int { return slices.Repeat([]int{size}, count) }

func TestWildcardAnswersFromTheDialledAddress(t *testing.T) {
	needIPv6(t)
	l := testenv.Pair(t, netlab.Options{})
	linkLocal := netip.MustParseAddr("fe80::b")
	check(t, l.A.AddAddress(netip.MustParsePrefix("fe80::a/64")))
	for _, c := range []struct {
		bind   string
		second netip.Prefix
	}{
		{"0.0.0.0:0", netip.PrefixFrom(l.B.IPv4.Next().Next(), 24)},
		{"[::]:0", netip.PrefixFrom(l.B.IPv4.Next().Next(), 24)},
		{"[::]:0", netip.PrefixFrom(l.B.IPv6.Next().Next(), 64)},
		{"[::]:0", netip.PrefixFrom(linkLocal, 64)},
	} {
		check(t, l.B.AddAddress(c.second))
		client, server := listenIn(t, l.A, "[::]:0"), listenIn(t, l.B, c.bind)
		dialled, seen := c.second.Addr(), c.second.Addr()
		if dialled == linkLocal {
			dialled, seen = dialled.WithZone(l.A.Dev), seen.WithZone(l.B.Dev)
		}
		source, _, err := client.Route(at(dialled, server))
		check(t, err)
		p := expect(t, server, send(t, client, &link.Flow{Local: at(source, client), Remote: at(dialled, server)}, 64))[0]
		if p.To != at(seen, server) {
			t.Errorf("dialled %v, but the server saw %v", dialled, p.To)
		}
		sent := send(t, server, &link.Flow{Local: p.To, Remote: p.From}, 1000, 1000)
		check(t, server.SendNow(p.To.Addr(), p.From, []byte("now")))
		for _, reply := range expect(t, client, append(sent, []byte("now"))) {
			if reply.From != at(dialled, server) || reply.To != at(source, client) {
				t.Errorf("dialled %v from %v, but the reply is from %v to %v", dialled, source, reply.From, reply.To)
			}
		}
	}
}

func TestRouteAnswersForTheSocketsNamespace(t *testing.T) {
	needIPv6(t)
	l := testenv.Pair(t, netlab.Options{MTU: 4000})
	s := listenIn(t, l.A, "[::]:0")
	for remote, want := range map[netip.Addr]netip.Addr{l.B.IPv4: l.A.IPv4, l.B.IPv6: l.A.IPv6} {
		if source, _, err := s.Route(at(loopback4, s)); source != loopback4 || err != nil {
			t.Errorf("Route to loopback = %v, %v", source, err)
		}
		if source, mtu, err := s.Route(at(remote, s)); source != want || mtu != 4000 || err != nil {
			t.Errorf("Route(%v) = %v, %d, %v", remote, source, mtu, err)
		}
	}
	_, _, err := s.Route(netip.MustParseAddrPort("198.19.255.1:9"))
	if !errors.Is(err, unix.ENETUNREACH) || !strings.HasPrefix(err.Error(), "find a route to 198.19.255.1: ") {
		t.Errorf("Route without one: %v", err)
	}
}

func TestCongestionMarksCrossARouter(t *testing.T) {
	needIPv6(t)
	nft := testenv.NeedProgram(t, "nft", "nftables")
	l := testenv.Routed(t, netlab.Options{})
	// The last rule is "ip6 ecn set ce" as a write of two bytes. nft would write
	// only the second, which Linux 7.3 ignores.
	_, err := l.ToB.Command(t.Context(), nft, `add table inet t;
		add chain inet t c { type filter hook forward priority 0; };
		add rule inet t c ip ecn ect0 ip ecn set ce;
		add rule inet t c ip6 ecn ect0 @nh,0,16 set @nh,0,16 | 0x0030`)
	check(t, err)
	for _, c := range []struct {
		bind string
		to   netip.Addr
	}{{"0.0.0.0:0", l.B.IPv4}, {"[::]:0", l.B.IPv4}, {"[::]:0", l.B.IPv6}} {
		a, b := listenIn(t, l.A, c.bind), listenIn(t, l.B, c.bind)
		for _, ect := range []bool{true, false} {
			for _, p := range expect(t, b, send(t, a, &link.Flow{Remote: at(c.to, b), ECT: ect}, 500, 500, 500)) {
				if p.CE != ect {
					t.Errorf("%s to %v: ECT %v gave CE %v", c.bind, c.to, ect, p.CE)
				}
			}
		}
	}
}

func TestOversizeDatagramsAreDroppedNotFragmented(t *testing.T) {
	needIPv6(t)
	l := testenv.Pair(t, netlab.Options{})
	for to, fits := range map[netip.Addr]int{l.B.IPv4: 1472, l.B.IPv6: 1452} {
		a, b := listenIn(t, l.A, "[::]:0"), listenIn(t, l.B, "[::]:0")
		sent := send(t, a, &link.Flow{Remote: at(to, b)}, fits+1, fits+1, fits, fits, fits)
		expect(t, b, sent[2:])
		if drops := a.Counters().TxHostDrops; drops != 2 || len(a.tx.unsegmented) > 0 || ready(a, 0) {
			t.Errorf("to %v: %d drops, GSO off for %v, ready %v", to, drops, a.tx.unsegmented, ready(a, 0))
		}
	}
}

func TestRefusedGSOLosesNothing(t *testing.T) {
	a, b := listen(t, "127.0.0.1:0"), listen(t, "0.0.0.0:0")
	segmenting := a.tx.segmenting
	// The kernel refuses GSO on a socket that sends no checksums.
	check(t, unix.SetsockoptInt(a.FD(), unix.SOL_SOCKET, unix.SO_NO_CHECK, 1))
	peer := loopback4
	for i := range maxUnsegmented + 1 {
		if segmenting && len(a.tx.unsegmented) != i {
			t.Fatalf("GSO is off for %v after %d peers", a.tx.unsegmented, i)
		}
		expect(t, b, send(t, a, &link.Flow{Remote: at(peer, b)}, 900, 900, 900, 5, 900, 900))
		peer = peer.Next()
	}
	if a.tx.segmenting || a.Counters().TxHostDrops != 0 {
		t.Errorf("segmenting %v, %+v", a.tx.segmenting, a.Counters())
	}
}

func TestFullSocketPushesBack(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	a, b := listenIn(t, l.A, "0.0.0.0:0"), listenIn(t, l.B, "0.0.0.0:0")
	f := &link.Flow{Remote: at(l.B.IPv4, b)}
	check(t, l.A.Shape(5e6, 0, 10*time.Second))
	check(t, unix.SetsockoptInt(a.FD(), unix.SOL_SOCKET, unix.SO_SNDBUF, 4096))
	var sent [][]byte
	for data := make([]byte, 100); a.Send(f, data[:1], data[1:]); data = make([]byte, 100+len(sent)) {
		sent = append(sent, data)
	}
	if pending, err := a.Flush(); !pending || err != nil {
		t.Fatalf("Flush = %v, %v", pending, err)
	}
	expect(t, b, append(sent, send(t, a, f, repeat(1000, 50)...)...))
	if got := a.Counters(); got != (link.Counters{}) {
		t.Errorf("counters = %+v", got)
	}
}

func TestHostDropsAreCounted(t *testing.T) {
	const count = 100
	growing := make([]int, count) // so that none are merged
	for i := range growing {
		growing[i] = 1000 + i
	}
	for name, squeeze := range map[string]func(*netlab.Lab, *Socket) error{
		"receive buffer": func(_ *netlab.Lab, b *Socket) error {
			return unix.SetsockoptInt(b.FD(), unix.SOL_SOCKET, unix.SO_RCVBUF, 4096)
		},
		"interface queue": func(l *netlab.Lab, _ *Socket) error { return l.A.Shape(1e6, 0, 20*time.Millisecond) },
	} {
		l := testenv.Pair(t, netlab.Options{})
		a, b := listenIn(t, l.A, "0.0.0.0:0"), listenIn(t, l.B, "0.0.0.0:0")
		f := &link.Flow{Remote: at(l.B.IPv4, b)}
		expect(t, b, send(t, a, f, 1)) // resolves the neighbour
		check(t, squeeze(l, b))
		send(t, a, f, growing...)
		arrived, dropped := 0, 0
		for deadline := time.Now().Add(patience); arrived+dropped < count && time.Now().Before(deadline); {
			ready(b, 10*time.Millisecond)
			arrived += len(drain(t, b))
			dropped = int(a.Counters().TxHostDrops + b.Counters().RxHostDrops)
		}
		if dropped == 0 || arrived+dropped != count {
			t.Errorf("%s: of %d, %d arrived and %d were counted as dropped", name, count, arrived, dropped)
		}
	}
}

func TestLinkDownDropsAndRecovers(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	a, b := listenIn(t, l.A, "0.0.0.0:0"), listenIn(t, l.B, "0.0.0.0:0")
	f := &link.Flow{Local: at(l.A.IPv4, a), Remote: at(l.B.IPv4, b)}
	check(t, l.A.SetUp(false))
	send(t, a, f, repeat(1000, 10)...)
	check(t, l.A.SetUp(true))
	expect(t, b, send(t, a, f, repeat(1472, 400)...))
	if drops := a.Counters().TxHostDrops; drops != 10 {
		t.Errorf("TxHostDrops = %d, want 10", drops)
	}
}
