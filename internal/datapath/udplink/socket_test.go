package udplink

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

const patience = 20 * time.Second

var loopback4, loopback6 = netip.MustParseAddr("127.0.0.1"), netip.IPv6Loopback()

func listen(t testing.TB, addr string) *Socket {
	t.Helper()
	s, err := Open(netip.MustParseAddrPort(addr), Options{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { s.Close() })
	return s
}

func needIPv6(t *testing.T) {
	t.Helper()
	c, err := net.ListenPacket("udp6", "[::1]:0")
	if err != nil {
		testenv.Skipf(t, "no IPv6 loopback: %v", err)
	}
	c.Close()
}

func at(ip netip.Addr, s *Socket) netip.AddrPort { return netip.AddrPortFrom(ip, s.Addr().Port()) }

func ready(s *Socket, wait time.Duration) bool {
	n, _ := unix.Poll([]unix.PollFd{{Fd: int32(s.FD()), Events: unix.POLLIN}}, int(wait.Milliseconds()))
	return n > 0
}

// drain returns copies of all that waits, read in small batches so that GRO
// batches span calls.
func drain(t testing.TB, s *Socket) (all []link.Packet) {
	t.Helper()
	for batch := make([]link.Packet, 7); ; {
		n, err := s.Recv(batch)
		if err != nil {
			t.Fatal(err)
		}
		if n == 0 {
			return all
		}
		for _, p := range batch[:n] {
			p.Data = bytes.Clone(p.Data)
			all = append(all, p)
		}
	}
}

func receive(t testing.TB, s *Socket, count int) (all []link.Packet) {
	t.Helper()
	for deadline := time.Now().Add(patience); len(all) < count && time.Now().Before(deadline); {
		ready(s, 100*time.Millisecond)
		all = append(all, drain(t, s)...)
	}
	if len(all) != count {
		t.Fatalf("received %d datagrams, want %d", len(all), count)
	}
	return all
}

func flush(t testing.TB, s *Socket) {
	t.Helper()
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		pending, err := s.Flush()
		if err != nil {
			t.Fatal(err)
		}
		if !pending {
			return
		}
	}
	t.Fatal("the queue never emptied")
}

// send sends a datagram of each size, and returns their contents.
func send(t testing.TB, s *Socket, f *link.Flow, sizes ...int) (sent [][]byte) {
	t.Helper()
	for _, size := range sizes {
		data := make([]byte, size)
		for i := range data {
			data[i] = byte(rand.Uint32())
		}
		for cut := min(16, size); !s.Send(f, data[:cut], data[cut:]); {
			flush(t, s)
		}
		sent = append(sent, data)
	}
	flush(t, s)
	return sent
}

func expect(t testing.TB, s *Socket, want [][]byte) []link.Packet {
	t.Helper()
	got := receive(t, s, len(want))
	for i, p := range got {
		if !bytes.Equal(p.Data, want[i]) {
			t.Fatalf("datagram %d of %d bytes arrived as %d other bytes", i, len(want[i]), len(p.Data))
		}
	}
	return got
}

func TestAddressesAndStamps(t *testing.T) {
	for _, c := range []struct {
		bind string
		ip   netip.Addr
	}{
		{"127.0.0.1:0", loopback4},
		{"[::ffff:127.0.0.1]:0", loopback4},
		{"0.0.0.0:0", loopback4},
		{"[::]:0", loopback4},
		{"[::]:0", loopback6},
		{"[::1]:0", loopback6},
	} {
		t.Run(c.bind+" "+c.ip.String(), func(t *testing.T) {
			if c.ip.Is6() {
				needIPv6(t)
			}
			a, b := listen(t, c.bind), listen(t, c.bind)
			if source, mtu, err := a.Route(at(c.ip, b)); source != c.ip || mtu < 1500 || err != nil {
				t.Errorf("Route = %v, %d, %v", source, mtu, err)
			}
			before := mono.Now()
			sent := send(t, a, &link.Flow{Local: at(c.ip, a), Remote: at(c.ip, b), ECT: true}, 1400, 1400, 1400, 9)
			if err := a.SendNow(c.ip, at(c.ip, b), []byte("now")); err != nil {
				t.Fatal(err)
			}
			for _, p := range expect(t, b, append(sent, []byte("now"))) {
				if p.From != at(c.ip, a) || p.To != at(c.ip, b) || p.CE {
					t.Errorf("got %v to %v, CE %v", p.From, p.To, p.CE)
				}
				if now := mono.Now(); p.Stamp < before-stepTolerance || p.Stamp > now {
					t.Errorf("stamp %v is outside %v to %v", p.Stamp, before, now)
				}
			}
		})
	}
}

func TestBoundariesAndOrderSurviveMerging(t *testing.T) {
	a, b, c := listen(t, "127.0.0.1:0"), listen(t, "127.0.0.1:0"), listen(t, "127.0.0.1:0")
	rng := rand.New(rand.NewPCG(1, 2))
	for range 150 {
		want := map[*Socket][][]byte{}
		for range 4 {
			to := []*Socket{b, c}[rng.IntN(2)]
			size := []int{0, 1, 16, 40, 1471, 1472, 8972}[rng.IntN(7)]
			f := &link.Flow{Remote: to.Addr(), ECT: rng.IntN(2) == 0}
			// A round must fit an unprivileged receive buffer.
			for range 1 + rng.IntN(min(30, 30000/(size+1))) {
				data := bytes.Repeat([]byte{byte(rng.Uint32())}, size)
				if !a.Send(f, nil, data) {
					t.Fatal("the queue is full too early")
				}
				want[to] = append(want[to], data)
			}
		}
		flush(t, a)
		expect(t, b, want[b])
		expect(t, c, want[c])
	}
	if a.tx.queue != nil || b.rx.batch != nil {
		t.Error("an idle socket holds a batch buffer")
	}
	if got := a.Counters(); got != (link.Counters{}) {
		t.Errorf("counters = %+v", got)
	}
}

func TestUnsendableDatagramsAreCountedAndSkipped(t *testing.T) {
	a, b := listen(t, "0.0.0.0:0"), listen(t, "127.0.0.1:0")
	good := &link.Flow{Remote: b.Addr()}
	for _, f := range []*link.Flow{
		{},
		{Remote: at(loopback6, b)},
		{Remote: netip.AddrPortFrom(loopback4, 0)},
		{Local: at(loopback6, a), Remote: b.Addr()},
	} {
		a.Send(f, []byte("one"), nil)
		a.Send(f, []byte("two"), nil)
	}
	a.Send(good, nil, make([]byte, 0xffff))
	a.Send(good, nil, make([]byte, 2*txBytes))
	expect(t, b, send(t, a, good, 100))
	if got := a.Counters().TxHostDrops; got != 10 {
		t.Errorf("TxHostDrops = %d, want 10", got)
	}
}

func TestICMPErrorsDisturbNothing(t *testing.T) {
	a, b := listen(t, "127.0.0.1:0"), listen(t, "127.0.0.1:0")
	// A socket connected elsewhere holds its port, yet answers "unreachable".
	deaf, err := net.DialUDP("udp4", nil, net.UDPAddrFromAddrPort(b.Addr()))
	if err != nil {
		t.Fatal(err)
	}
	defer deaf.Close()
	dead, live := &link.Flow{Remote: deaf.LocalAddr().(*net.UDPAddr).AddrPort()}, &link.Flow{Remote: b.Addr()}
	for range 50 {
		a.Send(dead, []byte("anyone?"), nil)
		expect(t, b, send(t, a, live, 100, 100))
		send(t, a, dead, 10)
		expect(t, a, send(t, b, &link.Flow{Remote: a.Addr()}, 10))
	}
	send(t, a, dead, 10)
	ready(a, time.Second)
	if len(drain(t, a)) != 0 || ready(a, 0) {
		t.Error("the socket stays ready after Recv returned zero")
	}
	if got := a.Counters().TxHostDrops; got != 0 {
		t.Errorf("TxHostDrops = %d", got)
	}
}

func TestBusyPortNamesTheCure(t *testing.T) {
	_, err := Open(listen(t, "127.0.0.1:0").Addr(), Options{})
	if !errors.Is(err, unix.EADDRINUSE) || !strings.Contains(err.Error(), "another port") {
		t.Fatalf("got %v", err)
	}
}

func TestV6OnlyRefusesIPv4(t *testing.T) {
	needIPv6(t)
	s, err := Open(netip.MustParseAddrPort("[::]:0"), Options{V6Only: true})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	if only, _ := unix.GetsockoptInt(s.FD(), unix.IPPROTO_IPV6, unix.IPV6_V6ONLY); only == 0 {
		t.Error("the socket takes IPv4")
	}
	if _, _, err := s.Route(at(loopback4, s)); !errors.Is(err, unix.EAFNOSUPPORT) {
		t.Errorf("Route to IPv4: %v", err)
	}
}

func TestCloseRacesOtherGoroutines(t *testing.T) {
	a, b := listen(t, "127.0.0.1:0"), listen(t, "127.0.0.1:0")
	var wg sync.WaitGroup
	for _, call := range []func() error{
		func() error { return a.SendNow(netip.Addr{}, b.Addr(), []byte("x")) },
		func() error { a.Counters(); _, _, err := a.Route(b.Addr()); return err },
	} {
		wg.Go(func() {
			err := call()
			for err == nil {
				err = call()
			}
			if !errors.Is(err, net.ErrClosed) {
				t.Error(err)
			}
		})
	}
	ready(b, patience)
	if err := a.Close(); err != nil {
		t.Error(err)
	}
	wg.Wait()
	_, recvErr := a.Recv(make([]link.Packet, 1))
	_, flushErr := a.Flush()
	for _, err := range []error{recvErr, flushErr, a.Close()} {
		if !errors.Is(err, net.ErrClosed) {
			t.Errorf("after Close: %v", err)
		}
	}
}
