package test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

func (s side) rawSocket(t testing.TB, to net.Addr) net.Conn {
	t.Helper()
	c := must(inside(s, func() (net.Conn, error) { return net.Dial("udp", to.String()) }))(t)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func TestMalformedPacketsAreCounted(t *testing.T) {
	bothLinks(t, func(t *testing.T, a, b side) {
		l := b.listen(t)
		c, s := a.dial(t, l)
		raw, r := a.rawSocket(t, l.Addr()), rand.New(rand.NewPCG(1, 1))
		const count = 100
		for i := range count {
			junk := bytes.Clone(noise[r.IntN(1000):][:1+i*7%200])
			if i%2 == 0 && len(junk) >= wire.HeaderBytes {
				wire.Header{Lead: uint32(wire.KindHandshake)}.Put((*[wire.HeaderBytes]byte)(junk))
			}
			must(raw.Write(junk))(t)
		}
		eventually(t, "each is counted", func() bool { return l.Endpoint().Stats().Stray == count })
		transfer(t, c, s, 1<<20)
	})
}

func TestAHandshakeFloodKeepsNoState(t *testing.T) {
	bothLinks(t, func(t *testing.T, a, b side) {
		l := b.listen(t)
		c, s := a.dial(t, l)
		raw, wait := a.rawSocket(t, l.Addr()), startTransfer(c, s, 16<<20)
		for i := range 20_000 {
			h := wire.Handshake{
				Version: wire.Version, Type: wire.Stream, MSS: 1500, Window: 8192, ID: wire.SocketID(i + 1),
				Step: [...]wire.Step{wire.StepOpen, wire.StepConfirm}[i%2],
			}
			must(raw.Write(h.Marshal()))(t)
		}
		check(t, wait())
		if st := l.Endpoint().Stats(); st.Conns != 1 || st.Accepted != 1 {
			t.Errorf("stats %+v", st)
		}
		c, s = a.dial(t, l)
		exchange(t, c, s)
	})
}

func TestPeersThatNeverReadStayUnderTheCap(t *testing.T) {
	const limit = 8 << 20
	a, b := loopback(), loopback()
	a.cfg.MemoryBytes, b.cfg.MemoryBytes = limit, limit
	e, l := a.open(t), b.listen(t)
	var hogs sync.WaitGroup
	var writers, unread []*xdpudt.Conn
	for range 8 {
		c, s := dialFrom(t, e, l)
		writers, unread = append(writers, c), append(unread, s)
	}
	active, activePeer := dialFrom(t, e, l)
	for _, c := range writers {
		check(t, c.SetWriteDeadline(time.Now().Add(500*time.Millisecond)))
		hogs.Go(func() {
			_, err := c.ReadFrom(source(1 << 40))
			wantErr(t, err, os.ErrDeadlineExceeded)
			_ = c.Close()
		})
	}
	hogs.Wait()
	transfer(t, active, activePeer, 16<<20)
	for _, st := range []xdpudt.EndpointStats{e.Stats(), l.Endpoint().Stats()} {
		if st.MemoryBytes == 0 || st.MemoryBytes > limit {
			t.Errorf("%d bytes held under a cap of %d", st.MemoryBytes, limit)
		}
	}
	for _, s := range unread {
		got := must(io.ReadAll(s))(t)
		if want, _ := io.ReadAll(source(int64(len(got)))); !bytes.Equal(got, want) {
			t.Error("a stream that had to wait is damaged")
		}
	}
}

// relay forwards datagrams between one client and a listener, through edit.
// edit returns the copies to deliver; send delivers one to the listener later.
func relay(t *testing.T, to net.Addr, edit func(fromClient bool, packet []byte) [][]byte) (addr string, send func([]byte)) {
	t.Helper()
	socket := must(net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort("127.0.0.1:0"))))(t)
	t.Cleanup(func() { _ = socket.Close() })
	server := to.(*net.UDPAddr).AddrPort()
	go func() {
		var client netip.AddrPort
		for buf := make([]byte, 9000); ; {
			n, from, err := socket.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			next := client
			if from != server {
				client, next = from, server
			}
			for _, packet := range edit(from != server, bytes.Clone(buf[:n])) {
				_, _ = socket.WriteToUDPAddrPort(packet, next)
			}
		}
	}()
	return socket.LocalAddr().String(), func(packet []byte) { _, _ = socket.WriteToUDPAddrPort(packet, server) }
}

func TestEachHandshakePacketMayBeLostRepeatedOrLate(t *testing.T) {
	for lost := range 4 {
		l := loopback().listen(t)
		handshakes, late := 0, make(chan []byte, 100)
		addr, send := relay(t, l.Addr(), func(fromClient bool, packet []byte) [][]byte {
			if !wire.IsHandshake(packet) {
				return [][]byte{packet}
			}
			if handshakes++; fromClient {
				late <- packet
			}
			if handshakes == lost+1 {
				return nil
			} else if handshakes <= lost {
				return [][]byte{packet}
			}
			return [][]byte{packet, packet}
		})
		go func() { // a server that writes first
			if s, err := l.Accept(); err == nil {
				_, _ = s.Write(noise[:50_000])
				_ = s.Close()
			}
		}()
		c := must(loopback().tryDial(t, addr))(t)
		if got := must(io.ReadAll(c))(t); !bytes.Equal(got, noise[:50_000]) {
			t.Errorf("packet %d lost: read %d bytes", lost, len(got))
		}
		eventually(t, "the server's end goes", func() bool { return l.Endpoint().Stats().Conns == 0 })
		want := l.Endpoint().Stats().Stray + uint64(len(late))
		for len(late) > 0 {
			send(<-late)
		}
		eventually(t, "late handshakes are dropped", func() bool { return l.Endpoint().Stats().Stray >= want })
		if accepted := l.Endpoint().Stats().Accepted; accepted != 1 {
			t.Errorf("packet %d lost: %d connections accepted", lost, accepted)
		}
	}
}

func TestANewDialMayHaveTheSocketIDOfOneThatHasJustEnded(t *testing.T) {
	l := loopback().listen(t)
	raw := loopback().rawSocket(t, l.Addr())
	check(t, raw.SetReadDeadline(time.Now().Add(patience)))
	for isn := range wire.Seq(2) {
		h := wire.Handshake{Version: wire.Version, Type: wire.Stream, MSS: 1500, Window: 8192, ID: 7, ISN: isn, Step: wire.StepOpen}
		must(raw.Write(h.Marshal()))(t)
		for packet := make([]byte, 1500); h.Step == wire.StepOpen; {
			head, body, _ := wire.Parse(packet[:must(raw.Read(packet))(t)])
			if answer, ok := wire.ParseHandshake(head, body); ok && answer.ISN == isn {
				h.Step, h.Cookie = wire.StepConfirm, answer.Cookie
			}
		}
		must(raw.Write(h.Marshal()))(t)
		check(t, must(l.AcceptConn(within(t, patience)))(t).Abort())
		eventually(t, "it has ended", func() bool { return l.Endpoint().Stats().Conns == 0 })
	}
}

func TestASilentPeerIsLostNotFinished(t *testing.T) {
	a, l := loopback(), loopback().listen(t)
	a.cfg.PeerTimeout = 500 * time.Millisecond
	cut := make(chan struct{})
	addr, _ := relay(t, l.Addr(), func(_ bool, packet []byte) [][]byte {
		select {
		case <-cut:
			return nil
		default:
			return [][]byte{packet}
		}
	})
	c := must(a.tryDial(t, addr))(t)
	close(cut)
	wrote := make(chan error)
	go func() {
		_, err := c.ReadFrom(source(1 << 40))
		wrote <- err
	}()
	_, err := c.Read(make([]byte, 1))
	wantErr(t, err, xdpudt.ErrPeerLost)
	if ne, ok := errors.AsType[net.Error](err); !ok || ne.Timeout() {
		t.Errorf("%v passes for a deadline, which a caller would retry", err)
	}
	wantErr(t, <-wrote, xdpudt.ErrPeerLost)
	wantErr(t, c.Flush(t.Context()), xdpudt.ErrPeerLost)
	wantErr(t, c.Shutdown(t.Context()), xdpudt.ErrPeerLost)
}
