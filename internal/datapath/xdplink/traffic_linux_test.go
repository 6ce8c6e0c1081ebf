package xdplink

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/safchain/ethtool"
	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/datapath/frame"
	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

func TestEveryModeAndMTU(t *testing.T) {
	for asked, want := range map[Mode]Mode{Auto: Copy, Generic: Generic} {
		for _, mtu := range []int{1280, 1500, 3000, 3600, 9000} {
			t.Run(fmt.Sprint(asked, mtu), func(t *testing.T) {
				t.Parallel()
				l := testenv.Pair(t, netlab.Options{MTU: mtu})
				a, b := open(t, l.A, Options{Mode: asked}), open(t, l.B, Options{Mode: asked})
				if a.Mode() != want {
					t.Errorf("mode %s", a.Mode())
				}
				for from, to := range map[netip.Addr]netip.Addr{l.A.IPv4: l.B.IPv4, l.A.IPv6: l.B.IPv6} {
					f, largest := a.resolved(to)
					if f.Local != netip.AddrPortFrom(from, port) || largest < mtu-48 {
						t.Errorf("flow from %v for %d bytes", f.Local, largest)
					}
					datagrams := append(series(100, largest), nil, []byte{1}, numbered(1, 17), numbered(2, largest-1))
					start := mono.Now()
					a.send(f, datagrams...)
					for _, p := range b.expect(datagrams...) {
						const skew = 50 * time.Millisecond // of mono's origin, on a loaded machine
						if p.From != f.Local || p.To != f.Remote || p.Stamp < start-skew || p.Stamp > mono.Now()+skew || p.Hardware != 0 || p.CE {
							t.Fatalf("%v to %v at %v and %v, CE %v", p.From, p.To, p.Stamp, p.Hardware, p.CE)
						}
					}
					a.send(f, numbered(0, mtu))
				}
				if sent, got := a.queues[0].Counters(), b.queues[0].Counters(); sent != (link.Counters{TxHostDrops: 2}) || got != (link.Counters{}) {
					t.Errorf("want only the two oversize datagrams dropped: %+v, %+v", sent, got)
				}
			})
		}
	}
}

func TestKernelPeer(t *testing.T) {
	for name, build := range map[string]func(testing.TB, netlab.Options) *netlab.Lab{
		"pair": testenv.Pair, "routed": testenv.Routed,
		"bridged": func(t testing.TB, opt netlab.Options) *netlab.Lab { return testenv.Bridged(t, 2, opt) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := build(t, netlab.Options{})
			a, peer := open(t, l.A, Options{}), kernelSocket(t, l.B, port)
			for _, offloads := range []bool{true, false} {
				must(t, l.B.SetOffloads(offloads))
				for ours, theirs := range map[netip.Addr]netip.Addr{l.A.IPv4: l.B.IPv4, l.A.IPv6: l.B.IPv6} {
					f, largest := a.resolved(theirs)
					for _, data := range [][]byte{{1}, numbered(1, largest)} {
						a.send(f, data)
						read(t, peer, data)
						write(t, peer, ours, data)
						a.expect(data)
					}
				}
			}
		})
	}
}

func setOption(t *testing.T, conn *net.UDPConn, level, name, value int) {
	raw, err := conn.SyscallConn()
	must(t, err)
	must(t, raw.Control(func(fd uintptr) { must(t, unix.SetsockoptInt(int(fd), level, name, value)) }))
}

// A GSO packet within the MTU looks like one datagram. Taken for one, it would
// put the second's header into the stream.
func TestSegmentsAreNeverJoined(t *testing.T) {
	for _, mode := range []Mode{Copy, Generic} {
		l := testenv.Pair(t, netlab.Options{})
		a, holder, peer := open(t, l.A, Options{Mode: mode}), kernelSocket(t, l.A, port), kernelSocket(t, l.B, port)
		setOption(t, peer, unix.SOL_UDP, unix.UDP_SEGMENT, 200)
		for _, to := range []netip.Addr{l.A.IPv4, l.A.IPv6} {
			for _, count := range []int{2, 40} {
				segments := series(count, 200)
				if write(t, peer, to, slices.Concat(segments...)); mode == Copy {
					a.expect(segments...)
					continue
				}
				for _, segment := range segments {
					read(t, holder, segment)
				}
			}
		}
	}
}

func TestKernelGetsFragmentsAndRemovedPorts(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	a, holder, peer := open(t, l.A, Options{}), kernelSocket(t, l.A, port), kernelSocket(t, l.B, port)
	for _, to := range []netip.Addr{l.A.IPv4, l.A.IPv6} {
		write(t, peer, to, numbered(1, 4000))
		read(t, holder, numbered(1, 4000))
	}
	everywhere := netip.AddrPortFrom(netip.IPv6Unspecified(), port)
	a.RemovePort(everywhere, false)
	must(t, a.AddPort(everywhere, true))
	write(t, peer, l.A.IPv4, []byte("four"))
	write(t, peer, l.A.IPv6, []byte("six"))
	read(t, holder, []byte("four"))
	a.expect([]byte("six"))
}

func TestWildcardOnARouterStealsNothing(t *testing.T) {
	l := testenv.Routed(t, netlab.Options{})
	router, a, b := open(t, l.ToA, Options{}), kernelSocket(t, l.A, port), kernelSocket(t, l.B, port)
	for beyond, farSide := range map[netip.Addr]netip.Addr{l.B.IPv4: l.ToB.IPv4, l.B.IPv6: l.ToB.IPv6} {
		write(t, a, beyond, []byte("forwarded"))
		read(t, b, []byte("forwarded"))
		write(t, a, farSide, []byte("for the router"))
		router.expect([]byte("for the router"))
	}
}

func TestECN(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	a, peer := open(t, l.A, Options{}), kernelSocket(t, l.B, port)
	setOption(t, peer, unix.IPPROTO_IP, unix.IP_TOS, 3)
	setOption(t, peer, unix.IPPROTO_IP, unix.IP_RECVTOS, 1)
	write(t, peer, l.A.IPv4, []byte("marked"))
	if !a.expect([]byte("marked"))[0].CE {
		t.Error("the mark was lost")
	}
	f, _ := a.resolved(l.B.IPv4)
	for _, want := range []byte{0, 2, 0} {
		f.ECT = want != 0
		a.send(f, []byte("x"))
		oob := make([]byte, 64)
		if _, _, _, _, err := peer.ReadMsgUDP(make([]byte, 8), oob); err != nil || oob[unix.CmsgLen(0)] != want {
			t.Errorf("ECT %v gave TOS %d, %v", f.ECT, oob[unix.CmsgLen(0)], err)
		}
	}
}

func TestDamagedPacketsAreCountedAndHideNoOthers(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	a, b := open(t, l.A, Options{}), open(t, l.B, Options{})
	f, _ := a.resolved(l.B.IPv4)
	macs, socket := f.Hop.(*hop).path.MACs(), a.queues[0].socket
	template := frame.NewTemplate(macs.From, macs.To, f.Local, f.Remote, false)
	const ttl, udpLength, payload = 22, 38, 90
	for i := range 150 { // more than a batch
		dst := socket.Reserve()
		n := template.Build(dst, nil, numbered(i, 100))
		dst[[]int{ttl, udpLength, payload}[i%3]] ^= 0x10
		socket.Commit(n)
	}
	a.send(f, []byte("good"))
	b.expect([]byte("good"))
	if got := b.queues[0].Counters(); got != (link.Counters{BadChecksums: 100, Malformed: 50}) {
		t.Errorf("%+v", got)
	}
}

func TestStalledReceiver(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	a, b := open(t, l.A, Options{}), open(t, l.B, Options{})
	f, _ := a.resolved(l.B.IPv4)
	datagrams := series(rxChunks+500, 200)
	for round := uint64(1); round <= 2; round++ {
		a.send(f, datagrams...)
		eventually(t, "500 counted drops", func() bool { return b.queues[0].Counters().RxHostDrops == 500*round })
		b.expect(datagrams[:rxChunks]...)
	}
	if got := a.queues[0].Counters(); got != (link.Counters{}) {
		t.Errorf("the sender counted %+v", got)
	}
}

// Deferred interrupts let the veth peer's ring fill up.
func TestBusyPollLosesNothingToAFullPeer(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	a, b := open(t, l.A, Options{}), open(t, l.B, Options{BusyPoll: true})
	f, largest := a.resolved(l.B.IPv4)
	datagrams := series(4000, largest)
	a.send(f, datagrams...)
	b.expect(datagrams...)
}

func TestEveryQueueIsServed(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{Queues: 4})
	a, b := open(t, l.A, Options{}), open(t, l.B, Options{})
	if len(b.Queues()) != 4 {
		t.Fatalf("%d queues", len(b.Queues()))
	}
	f, _ := a.resolved(l.B.IPv6)
	for i, q := range a.Queues() {
		q.Send(f, nil, numbered(i, 50))
		a.flush()
		eventually(t, fmt.Sprint("queue ", i), func() bool { n, _ := b.queues[i].Recv(make([]link.Packet, 1)); return n == 1 })
	}
	for source := range 64 {
		write(t, kernelSocket(t, l.A, 20000+source), l.B.IPv4, []byte("spread"))
	}
	b.receive(64)
}

// The kernel accepts frames on a socket beyond the last transmit queue, and
// never sends them.
func TestFewerTransmitThanReceiveQueues(t *testing.T) {
	for _, mode := range []Mode{Copy, Generic} {
		l := testenv.Pair(t, netlab.Options{Queues: 2})
		tool := testenv.In(t, l.A, ethtool.NewEthtool)
		defer tool.Close()
		_, err := tool.SetChannels(l.A.Dev, ethtool.Channels{RxCount: 2, TxCount: 1})
		must(t, err)
		a, own, peer := open(t, l.A, Options{Mode: mode}), kernelSocket(t, l.A, port), kernelSocket(t, l.B, port)
		f, _ := a.resolved(l.B.IPv4)
		for i, q := range a.queues {
			q.Send(f, nil, numbered(i, 99))
			a.flush()
			read(t, peer, numbered(i, 99))
		}
		if mode == Copy { // an AF_XDP sender picks the queue on which veth delivers
			b := open(t, l.B, Options{Mode: mode})
			back, _ := b.resolved(l.A.IPv4)
			b.queues[1].Send(back, nil, []byte("x"))
			b.flush()
			read(t, own, []byte("x"))
		}
	}
}

func TestFirstPacketsWaitForTheNeighbour(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	a, b := open(t, l.A, Options{}), open(t, l.B, Options{})
	late := l.B.IPv4.Next().Next()
	waiting, _ := a.flow(late)
	other, _ := a.resolved(l.B.IPv4)
	q, datagrams := a.queues[0], series(maxHeld+10, 100)

	a.send(waiting, datagrams...)
	if got := q.Counters().TxHostDrops; got != uint64(len(datagrams)) {
		t.Fatalf("%d datagrams to nobody were counted", got)
	}

	for _, d := range datagrams[:20] {
		q.Send(waiting, nil, d)
	}
	q.held[0].expires += time.Hour
	q.Send(other, nil, []byte("not held up"))
	if pending, err := q.Flush(); !pending || err != nil {
		t.Fatalf("pending %v, %v", pending, err)
	}
	b.expect([]byte("not held up"))
	must(t, l.B.AddAddress(netip.PrefixFrom(late, 24)))
	a.resolved(late)
	a.send(waiting, datagrams[20:]...)
	b.expect(datagrams...)
}

func TestLinkLocalPeer(t *testing.T) {
	l := testenv.Pair(t, netlab.Options{})
	must(t, errors.Join(l.A.AddAddress(netip.MustParsePrefix("fe80::a/64")), l.B.AddAddress(netip.MustParsePrefix("fe80::b/64"))))
	a, b := open(t, l.A, Options{}), open(t, l.B, Options{})
	f, _ := a.resolved(netip.MustParseAddr("fe80::b").WithZone(l.A.Dev))
	a.send(f, []byte("near"))
	if p := b.expect([]byte("near"))[0]; p.From.Addr() != f.Local.Addr().WithZone(l.B.Dev) || p.To.Addr().Zone() != l.B.Dev {
		t.Errorf("%v to %v", p.From, p.To)
	}
}

// pump sends one batch and receives what has come.
func pump(a, b end, f *link.Flow, data []byte, batch []link.Packet) (received int) {
	for range batch {
		a.queues[0].Send(f, data[:16], data[16:])
	}
	_, _ = a.queues[0].Flush()
	for {
		n, _ := b.queues[0].Recv(batch)
		if received += n; n == 0 {
			return received
		}
	}
}

func TestSteadyStateAllocatesNothing(t *testing.T) {
	for _, mtu := range []int{1500, 9000} {
		l := testenv.Pair(t, netlab.Options{MTU: mtu})
		a, b := open(t, l.A, Options{}), open(t, l.B, Options{})
		f, largest := a.resolved(l.B.IPv6)
		data, batch, received := numbered(0, largest), make([]link.Packet, 8), 0
		if allocs := testing.AllocsPerRun(500, func() { received += pump(a, b, f, data, batch) }); allocs != 0 || received == 0 {
			t.Errorf("MTU %d: %v allocations a batch, %d packets", mtu, allocs, received)
		}
	}
}

// One core does the work of both ends, the kernel's included.
func BenchmarkVeth(b *testing.B) {
	for _, mode := range []Mode{Copy, Generic} {
		for _, mtu := range []int{1500, 9000} {
			b.Run(fmt.Sprintf("%s/mtu%d", mode, mtu), func(b *testing.B) {
				l := testenv.Pair(b, netlab.Options{MTU: mtu})
				from, to := open(b, l.A, Options{Mode: mode}), open(b, l.B, Options{Mode: mode})
				f, largest := from.resolved(l.B.IPv4)
				data, batch := numbered(0, largest), make([]link.Packet, 64)
				b.SetBytes(int64(largest))
				b.ResetTimer()
				for received := 0; received < b.N; {
					received += pump(from, to, f, data, batch)
				}
			})
		}
	}
}
