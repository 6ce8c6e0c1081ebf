package test

import (
	"fmt"
	"io"
	"net/netip"
	"strings"
	"testing"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// configure runs shell commands in a host.
func configure(t *testing.T, h *netlab.Host, format string, args ...any) {
	t.Helper()
	testenv.NeedProgram(t, "ip", "iproute2")
	must(h.Command(t.Context(), "sh", "-ec", fmt.Sprintf(format, args...)))(t)
}

func listenEverywhere(t *testing.T, s side) *xdpudt.Listener {
	t.Helper()
	l := must(s.tryListen(":9000"))(t)
	t.Cleanup(func() { _ = l.Endpoint().Close() })
	return l
}

// meet dials addr, and moves data both ways.
func meet(t *testing.T, from side, addr string, l *xdpudt.Listener) (dialled, accepted *xdpudt.Conn) {
	t.Helper()
	dialled = must(from.tryDial(t, addr))(t)
	accepted = must(l.AcceptConn(within(t, patience)))(t)
	transfer(t, dialled, accepted, 200_000)
	transfer(t, accepted, dialled, 200_000)
	return dialled, accepted
}

// ipVersion is how the tools spell one.
type ipVersion struct {
	flag, family string
	of           func(*netlab.Host) netip.Addr
}

// onRoutedHosts runs a test for each IP version. Their packets are single and
// have finished checksums, as on a wire.
func onRoutedHosts(t *testing.T, name string, test func(*testing.T, *netlab.Lab, ipVersion)) {
	t.Helper()
	testenv.NeedXDP(t)
	for _, v := range []ipVersion{
		{"-4", "ip", func(h *netlab.Host) netip.Addr { return h.IPv4 }},
		{"-6", "ip6", func(h *netlab.Host) netip.Addr { return h.IPv6 }},
	} {
		t.Run(name+v.flag, func(t *testing.T) {
			t.Parallel()
			l := testenv.Routed(t, netlab.Options{})
			check(t, l.A.SetOffloads(false))
			check(t, l.B.SetOffloads(false))
			test(t, l, v)
		})
	}
}

func TestTheOnlyRouteBackIsChosenByARule(t *testing.T) {
	t.Parallel()
	for _, rule := range []string{"from SELF", "ipproto udp sport 9000"} {
		for _, path := range paths {
			onRoutedHosts(t, rule+","+string(path), func(t *testing.T, l *netlab.Lab, v ipVersion) {
				configure(t, l.B, "ip %s route del default; ip %[1]s route add default via %s table 10 mtu 1400; ip %[1]s rule add %[3]s lookup 10",
					v.flag, v.of(l.ToB), strings.Replace(rule, "SELF", v.of(l.B).String(), 1))
				_, s := meet(t, on(l.A, udp), netip.AddrPortFrom(v.of(l.B), 9000).String(), listenEverywhere(t, on(l.B, path)))
				knowsMTU := path == xdp || rule == "from SELF"
				if st := s.Stats(); st.Path != path || knowsMTU && st.MTU != 1400 {
					t.Errorf("path %s (%s), MTU %d", st.Path, st.FallbackReason, st.MTU)
				}
			})
		}
	}
}

func TestNATOnTheHostItself(t *testing.T) {
	t.Parallel()
	testenv.NeedProgram(t, "nft", "nftables")
	const chain = "add chain %[1]s n c { type nat hook prerouting priority -100; }; add rule %[1]s n c "
	for name, c := range map[string]struct {
		rules, reason string
		port          uint16
		byOtherAddr   bool
	}{
		"redirect":    {chain + "udp dport 443 redirect to :9000", "NAT", 443, false},
		"destination": {chain + "udp dport 9000 dnat to %[2]s", "NAT", 9000, true},
		"untracked": {
			"add chain %[1]s n i { type filter hook prerouting priority -300; }; add rule %[1]s n i udp dport 443 udp dport set 9000; " +
				"add chain %[1]s n o { type filter hook output priority -300; }; add rule %[1]s n o udp sport 9000 udp sport set 443",
			"answers", 443, false,
		},
	} {
		onRoutedHosts(t, name, func(t *testing.T, l *netlab.Lab, v ipVersion) {
			configure(t, l.B, "nft 'add table %[1]s n; "+c.rules+"' # %[2]s", v.family, v.of(l.B))
			if name == "untracked" { // else the client would follow the server to its true port
				configure(t, l.ToB, "nft 'add table inet f; add chain inet f c { type filter hook forward priority 0; }; add rule inet f c udp sport 9000 drop'")
			}
			listener, to := listenEverywhere(t, on(l.B, xdp)), v.of(l.B)
			if c.byOtherAddr {
				to = to.Next()
				configure(t, l.ToB, "ip route add %s via %s", to, v.of(l.B))
			}
			_, s := meet(t, on(l.A, udp), netip.AddrPortFrom(to, c.port).String(), listener)
			if st := s.Stats(); st.Path != udp || !strings.Contains(st.FallbackReason, c.reason) || st.Paths.ReceivedXDP > 0 {
				t.Errorf("%s (%s): %+v", st.Path, st.FallbackReason, st.Paths)
			}
			if name != "untracked" {
				_, s = meet(t, on(l.A, udp), netip.AddrPortFrom(v.of(l.B), 9000).String(), listener)
				if st := s.Stats(); st.Path != xdp || st.Paths.SentKernel+st.Paths.ReceivedKernel > 0 {
					t.Errorf("beside it, a flow that is not translated took %s (%s): %+v", st.Path, st.FallbackReason, st.Paths)
				}
			}
		})
	}
	onRoutedHosts(t, "source", func(t *testing.T, l *netlab.Lab, v ipVersion) {
		configure(t, l.A, "nft 'add table %s n; add chain %[1]s n c { type nat hook postrouting priority 100; }; "+
			"add rule %[1]s n c meta l4proto udp masquerade to :7000'", v.family)
		c, _ := meet(t, on(l.A, xdp), netip.AddrPortFrom(v.of(l.B), 9000).String(), listenEverywhere(t, on(l.B, udp)))
		if st := c.Stats(); st.Path != udp || !strings.Contains(st.FallbackReason, "NAT") {
			t.Errorf("%s (%s)", st.Path, st.FallbackReason)
		}
	})
}

func TestTransfersSurviveNATThatSpoilsBatches(t *testing.T) {
	t.Parallel()
	testenv.NeedProgram(t, "nft", "nftables")
	onRoutedHosts(t, "source", func(t *testing.T, l *netlab.Lab, v ipVersion) {
		configure(t, l.A, "nft 'add table %s n; add chain %[1]s n c { type nat hook postrouting priority 100; }; "+
			"add rule %[1]s n c meta l4proto udp masquerade to :7000-7999'", v.family)
		listener := listenEverywhere(t, on(l.B, udp))
		for _, bytes := range []int64{2500, 5000, 20_000, 4 << 20} {
			c := must(on(l.A, udp).tryDial(t, netip.AddrPortFrom(v.of(l.B), 9000).String()))(t)
			transfer(t, c, must(listener.AcceptConn(within(t, patience)))(t), bytes)
		}
	})
}

// These rules act on the first packet that the kernel sees, which is one of ours.
func TestNATOfWhatTheHostSends(t *testing.T) {
	t.Parallel()
	testenv.NeedProgram(t, "nft", "nftables")
	const rule = "nft 'add table %s n; add chain %[1]s n c { type nat hook %s priority 100; }; add rule %[1]s n c %[3]s'"
	onRoutedHosts(t, "answers", func(t *testing.T, l *netlab.Lab, v ipVersion) {
		configure(t, l.B, rule, v.family, "postrouting", "meta l4proto udp masquerade to :7000-7999")
		listener, addr := listenEverywhere(t, on(l.B, xdp)), netip.AddrPortFrom(v.of(l.B), 9000).String()
		meet(t, on(l.A, udp), addr, listener)
		if _, s := meet(t, on(l.A, udp), addr, listener); s.Stats().Path != xdp {
			t.Errorf("the second client is not served by AF_XDP: %s", s.Stats().FallbackReason)
		}
	})
	onRoutedHosts(t, "dials", func(t *testing.T, l *netlab.Lab, v ipVersion) {
		configure(t, l.A, rule, v.family, "output", "udp dport 9000 dnat to "+v.of(l.B).String())
		c, _ := meet(t, on(l.A, xdp), netip.AddrPortFrom(v.of(l.B).Next(), 9000).String(), listenEverywhere(t, on(l.B, udp)))
		if st := c.Stats(); st.Path != udp || !strings.Contains(st.FallbackReason, "NAT") {
			t.Errorf("%s (%s)", st.Path, st.FallbackReason)
		}
	})
}

// secondCable joins A to the router again, and returns the addresses of its two ends.
func secondCable(t *testing.T, l *netlab.Lab, v ipVersion) (atA, atRouter netip.Addr) {
	t.Helper()
	near, far, err := l.AddCable(l.A, l.ToA, "second", 9)
	check(t, err)
	return v.of(near), v.of(far)
}

func TestARouteThatMovesIsFollowed(t *testing.T) {
	t.Parallel()
	onRoutedHosts(t, "", func(t *testing.T, l *netlab.Lab, v ipVersion) {
		_, gateway := secondCable(t, l, v)
		a, listener := on(l.A, xdp), listenEverywhere(t, on(l.B, udp))
		a.cfg.MaxRate = 20e6
		c := must(a.tryDial(t, netip.AddrPortFrom(v.of(l.B), 9000).String()))(t)
		s := must(listener.AcceptConn(within(t, patience)))(t)
		go func() { _, _ = io.Copy(c, new(endless)) }()
		got, want := make([]byte, 200_000), make([]byte, 200_000)
		expected := new(endless)
		flows := func(path xdpudt.Path, sent func(xdpudt.PathPackets) uint64) {
			t.Helper()
			eventually(t, "the path is "+string(path), func() bool { return c.Stats().Path == path })
			for before := sent(c.Stats().Paths); sent(c.Stats().Paths) < before+200; {
				must(io.ReadFull(s, got))(t)
				if must(io.ReadFull(expected, want))(t); string(got) != string(want) {
					t.Fatal("the stream was damaged")
				}
			}
		}
		flows(xdp, func(p xdpudt.PathPackets) uint64 { return p.SentXDP })
		configure(t, l.A, "ip route add %s via %s", v.of(l.B), gateway)
		flows(udp, func(p xdpudt.PathPackets) uint64 { return p.SentKernel })
		if reason := c.Stats().FallbackReason; !strings.Contains(reason, "second") {
			t.Errorf("the reason is %q", reason)
		}
		configure(t, l.A, "ip route del %s", v.of(l.B))
		flows(xdp, func(p xdpudt.PathPackets) uint64 { return p.SentXDP })
	})
}

func TestPacketsThatArriveByAnotherDeviceAreCountedAsTheKernels(t *testing.T) {
	t.Parallel()
	onRoutedHosts(t, "", func(t *testing.T, l *netlab.Lab, v ipVersion) {
		second, _ := secondCable(t, l, v)
		configure(t, l.ToA, "ip route add %s via %s", v.of(l.A), second)
		e := must(inside(on(l.A, xdp), func() (*xdpudt.Endpoint, error) { return xdpudt.Open(":0", &xdpudt.Config{Interface: l.A.Dev}) }))(t)
		defer e.Close()
		listener := listenEverywhere(t, on(l.B, udp))
		c := must(e.Dial(within(t, patience), netip.AddrPortFrom(v.of(l.B), 9000).String()))(t)
		transfer(t, must(listener.AcceptConn(within(t, patience)))(t), c, 1<<20)
		st := c.Stats()
		if p := st.Paths; p.ReceivedXDP > 0 || p.ReceivedKernel < st.PacketsReceived || p.SentXDP == 0 {
			t.Errorf("%+v for %d data packets", p, st.PacketsReceived)
		}
		check(t, c.Abort())
		if total := e.Stats().Paths; total != c.Stats().Paths {
			t.Errorf("the endpoint counts %+v, and its one connection %+v", total, c.Stats().Paths)
		}
	})
}

func TestNewQueuesAreServed(t *testing.T) {
	t.Parallel()
	testenv.NeedXDP(t)
	testenv.NeedProgram(t, "ethtool", "ethtool")
	l := testenv.Pair(t, netlab.Options{Queues: 4})
	for _, h := range l.Hosts {
		configure(t, h, "ethtool -L %s rx 1 tx 1", h.Dev)
	}
	listener := on(l.B, xdp).listen(t)
	configure(t, l.A, "ethtool -L %s rx 4", l.A.Dev)
	configure(t, l.B, "ethtool -L %s rx 4 tx 4", l.B.Dev)
	configure(t, l.A, "ethtool -L %s tx 4", l.A.Dev)
	eventually(t, "four queues", func() bool { return listener.Endpoint().Stats().Queues == 4 })
	for range 16 {
		c, s := on(l.A, udp).dial(t, listener)
		transfer(t, c, s, 50_000)
	}
	if p := listener.Endpoint().Stats().Paths; p.ReceivedKernel > 0 || p.ReceivedXDP == 0 {
		t.Errorf("%+v", p)
	}
}

func TestALinkLocalAddressTakesTheInterfacesZone(t *testing.T) {
	t.Parallel()
	testenv.NeedXDP(t)
	l := testenv.Pair(t, netlab.Options{})
	check(t, l.A.AddAddress(netip.MustParsePrefix("fe80::a/64")))
	check(t, l.B.AddAddress(netip.MustParsePrefix("fe80::b/64")))
	b := on(l.B, xdp)
	b.ip = netip.MustParseAddr("fe80::b")
	listener := b.listen(t)
	addr := strings.Replace(listener.Addr().String(), "%"+l.B.Dev, "", 1)
	if c, s := meet(t, on(l.A, xdp), addr, listener); c.Stats().Path != xdp || s.Stats().Path != xdp {
		t.Errorf("paths %s and %s", c.Stats().Path, s.Stats().Path)
	}
	if _, err := on(l.A, udp).tryDial(t, addr); err == nil || !strings.Contains(err.Error(), "add a zone") {
		t.Errorf("without an interface: %v", err)
	}
}
