package test

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"math"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

const never = time.Duration(math.MaxInt64)

// nat stands between one client and a server. Its outer port and the server behind it can change.
type nat struct {
	inner          *net.UDPConn
	outer          atomic.Pointer[net.UDPConn]
	client, server atomic.Pointer[net.UDPAddr]
	// While deafen is set, a port made meanwhile only counts what the server sends.
	deafen    atomic.Bool
	deafBytes atomic.Int64
}

func udpSocket(t testing.TB) *net.UDPConn {
	socket := must(net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}))(t)
	t.Cleanup(func() { _ = socket.Close() })
	return socket
}

func eachDatagram(socket *net.UDPConn, f func(data []byte, from *net.UDPAddr)) {
	for buf := make([]byte, 9000); ; {
		n, from, err := socket.ReadFromUDP(buf)
		if err != nil {
			return
		}
		f(buf[:n], from)
	}
}

// patient is a side whose connections only a reset can end.
func patient() side {
	a := loopback()
	a.cfg.PeerTimeout, a.cfg.DialTimeout, a.cfg.Linger = never, never, never
	return a
}

func newNAT(t *testing.T, l *xdpudt.Listener) *nat {
	n := &nat{inner: udpSocket(t)}
	n.server.Store(l.Addr().(*net.UDPAddr))
	n.rebind(t)
	go eachDatagram(n.inner, func(data []byte, from *net.UDPAddr) {
		n.client.Store(from)
		_, _ = n.outer.Load().WriteToUDP(data, n.server.Load())
	})
	return n
}

func (n *nat) rebind(t *testing.T) {
	outer, deaf := udpSocket(t), n.deafen.Load()
	if old := n.outer.Swap(outer); old != nil {
		check(t, old.Close())
	}
	go eachDatagram(outer, func(data []byte, _ *net.UDPAddr) {
		if deaf && n.deafen.Load() {
			n.deafBytes.Add(int64(len(data)))
		} else {
			_, _ = n.inner.WriteToUDP(data, n.client.Load())
		}
	})
}

// The second peer restarts right after the first, and then the first again.
func TestARestartedPeerEndsOldConnections(t *testing.T) {
	t.Parallel()
	e, peers := patient().open(t), []*nat{newNAT(t, patient().listen(t)), newNAT(t, patient().listen(t))}
	for round := range 3 {
		n := peers[round%2]
		var pool []*xdpudt.Conn
		for range 3 {
			pool = append(pool, must(e.Dial(t.Context(), n.inner.LocalAddr().String()))(t))
		}
		n.server.Store(patient().listen(t).Addr().(*net.UDPAddr))
		must(pool[0].Write([]byte{1}))(t)
		for _, c := range pool {
			check(t, c.SetReadDeadline(time.Now().Add(15*time.Second))) // before any keep-alive
			_, err := c.Read(make([]byte, 1))
			wantErr(t, err, xdpudt.ErrReset, syscall.ECONNRESET, xdpudt.ErrPeerLost)
		}
	}
}

func TestAResetIsShortAndProvokesNone(t *testing.T) {
	bothLinks(t, func(t *testing.T, a, b side) {
		raw := a.rawSocket(t, b.listen(t).Addr())
		check(t, raw.SetReadDeadline(time.Now().Add(patience)))
		for _, lead := range []wire.Kind{wire.KindUnknown, wire.KindReset, wire.KindChallenge, wire.KindKeepAlive, 77} {
			var packet [wire.HeaderBytes]byte
			wire.Header{Lead: uint32(lead), Dest: wire.SocketID(lead & 0xFFFFFF)}.Put(&packet)
			must(raw.Write(packet[:]))(t)
		}
		answer := make([]byte, 100)
		answer = answer[:must(raw.Read(answer))(t)]
		if h, body, _ := wire.Parse(answer); h != (wire.Header{Lead: uint32(wire.KindUnknown), Info: 77, Stamp: 77}) || len(body) > 0 {
			t.Errorf("the first answer is %x, not that to the data packet", answer)
		}
	})
}

func TestAConnectionFollowsANewMappingThatAnswers(t *testing.T) {
	t.Parallel()
	l := loopback().listen(t)
	n := newNAT(t, l)
	c, s := must(patient().tryDial(t, n.inner.LocalAddr().String()))(t), must(l.AcceptConn(t.Context()))(t)
	c.SetMaxRate(8e6)
	s.SetMaxRate(8e6)
	up, down := startTransfer(c, s, 2<<20), startTransfer(s, c, 2<<20)
	for range 3 {
		n.rebind(t)
		seen := s.Stats().BytesReceived
		eventually(t, "data flows again", func() bool { return s.Stats().BytesReceived > seen+30_000 })
	}
	strays := l.Endpoint().Stats().Stray
	n.deafen.Store(true)
	n.rebind(t)
	eventually(t, "challenges", func() bool { return n.deafBytes.Load() >= 2*wire.HeaderBytes })
	if sent := n.deafBytes.Load(); uint64(sent) > wire.HeaderBytes*(l.Endpoint().Stats().Stray-strays+1) {
		t.Errorf("%d bytes went to an address that has not answered", sent)
	}
	n.deafen.Store(false)
	c.SetMaxRate(0)
	s.SetMaxRate(0)
	check(t, errors.Join(up(), down()))
}

func TestEitherHostMayChangeItsAddress(t *testing.T) {
	t.Parallel()
	eachPath(t, func(t *testing.T, path xdpudt.Path) {
		t.Parallel()
		ip := testenv.NeedProgram(t, "ip", "iproute2")
		lab := testenv.Pair(t, netlab.Options{})
		a, b, log := on(lab.A, path), on(lab.B, path), new(logBuffer)
		a.cfg.Logger = slog.New(slog.NewTextHandler(log, nil))
		b.cfg.Logger = a.cfg.Logger
		l := listenEverywhere(t, b)
		c, s := must(a.tryDial(t, b.addr(9000)))(t), must(l.AcceptConn(t.Context()))(t)
		for i, h := range lab.Hosts {
			exchange(t, c, s)
			addr := h.IPv4.As4()
			addr[3] += 100
			must(h.Command(t.Context(), ip, "-4", "address", "flush", "dev", h.Dev))(t)
			check(t, h.AddAddress(netip.PrefixFrom(netip.AddrFrom4(addr), 24)))
			ends := [...]*xdpudt.Conn{c, s}
			// AF_XDP may use the old address for a moment yet, so data alone shows no move.
			eventually(t, "the peer follows", func() bool {
				exchange(t, ends[i], ends[1-i])
				return log.has("to=" + netip.AddrFrom4(addr).String())
			})
			exchange(t, ends[i], ends[1-i])
		}
	})
}

// childAddress makes a test the other end of itself, in a process of its own.
const childAddress = "XDPUDT_TEST_CHILD"

// inChild runs child on a connection from another process, which then exits at
// once. It returns this process's end.
func inChild(t *testing.T, b side, child func(c *xdpudt.Conn)) *xdpudt.Conn {
	if addr := os.Getenv(childAddress); addr != "" {
		child(must(xdpudt.Dial(t.Context(), addr, &b.cfg))(t))
		syscall.Exit(0)
	}
	l := b.listen(t)
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), childAddress+"="+l.Addr().String())
	check(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	return must(l.AcceptConn(within(t, patience)))(t)
}

func TestExitRightAfterCloseDelivers(t *testing.T) {
	t.Parallel()
	const size = 20_000
	s := inChild(t, loopback(), func(c *xdpudt.Conn) {
		must(c.Write(noise[:size]))(t)
		check(t, c.Close())
	})
	if got := must(io.ReadAll(s))(t); !bytes.Equal(got, noise[:size]) {
		t.Errorf("read %d bytes", len(got))
	}
}

func TestDialingAClosedPort(t *testing.T) {
	t.Parallel()
	eachPath(t, func(t *testing.T, path xdpudt.Path) {
		lab := testenv.Pair(t, netlab.Options{})
		for _, b := range []side{on(lab.B, path), on(lab.B, path).v6()} {
			a := on(lab.A, path)
			a.cfg.DialFailsFast, a.cfg.DialTimeout = true, never
			_, err := a.tryDial(t, b.addr(9000))
			wantErr(t, err, xdpudt.ErrPortClosed, xdpudt.ErrRefused, syscall.ECONNREFUSED)

			a.cfg.DialFailsFast, a.cfg.DialTimeout = false, 600*time.Millisecond
			_, err = a.tryDial(t, b.addr(9000))
			wantErr(t, err, xdpudt.ErrPortClosed, xdpudt.ErrUnreachable, syscall.ECONNREFUSED)
			if ne, ok := errors.AsType[net.Error](err); !ok || !ne.Timeout() {
				t.Errorf("%v is no timeout", err)
			}
		}
	})
}

func TestADialWaitsForALateListener(t *testing.T) {
	t.Parallel()
	a, sent := patient(), new(largest)
	a.cfg.Capture = sent
	addr := a.addr(a.freePort(t))
	wait := start(t, func() error { _, err := a.tryDial(t, addr); return err })
	eventually(t, "the first handshake leaves", func() bool { return sent.bytes.Load() > 0 })
	time.Sleep(10 * time.Millisecond) // so that it usually finds the port closed
	var l *xdpudt.Listener
	eventually(t, "no child of another test holds the port", func() bool { l, _ = xdpudt.Listen(addr, nil); return l != nil })
	check(t, errors.Join(wait(), l.Endpoint().Close()))
}
