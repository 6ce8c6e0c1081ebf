package test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/cc"
)

func TestASenderLearnsOfUnreadData(t *testing.T) {
	t.Parallel()
	l := loopback().listen(t)
	for _, unread := range []int{0, 1, 30_000} {
		c, s := loopback().dial(t, l)
		must(c.Write(noise[:1000+unread]))(t)
		check(t, errors.Join(c.CloseWrite(), c.Flush(t.Context())))
		must(io.ReadFull(s, make([]byte, 1000)))(t)
		check(t, s.Close())
		must(io.ReadAll(c))(t)
		if err := c.Shutdown(t.Context()); unread == 0 {
			check(t, err)
		} else {
			wantErr(t, err, xdpudt.ErrUnread, xdpudt.ErrPeerClosed, syscall.ECONNRESET)
		}
	}
}

func TestCloseMayWaitForAcknowledgement(t *testing.T) {
	t.Parallel()
	a, b := loopback(), loopback()
	a.cfg.CloseWaits, b.cfg.BufferBytes = true, 64<<10
	for _, reads := range []bool{true, false} {
		c, s := connect(t, a, b)
		must(c.Write(noise[:120_000]))(t)
		wait := start(t, c.Close)
		if !reads {
			check(t, s.Close())
			wantErr(t, wait(), xdpudt.ErrPeerClosed)
			continue
		}
		go func() { _, _ = io.Copy(io.Discard, s) }()
		if check(t, wait()); c.Stats().BytesAcked != 120_000 {
			t.Errorf("Close returned with %+v", c.Stats())
		}
	}
}

// Each server leaves data that its client does not read until the last has started.
func TestAPortThatLingersCanBeListenedOn(t *testing.T) {
	bothLinks(t, func(t *testing.T, a, b side) {
		a.cfg.BufferBytes = 64 << 10
		var clients []*xdpudt.Conn
		port := b.freePort(t)
		for round := range 4 {
			at := b
			if round == 2 {
				at.ip, at.cfg.Interface = netip.IPv4Unspecified(), ""
			}
			l := must(at.tryListen(at.addr(port)))(t)
			c, s := must(a.tryDial(t, b.addr(port)))(t), must(l.AcceptConn(t.Context()))(t)
			must(s.Write(noise[:120_000]))(t)
			check(t, l.Close())
			_, err := b.tryListen(b.addr(port))
			wantErr(t, err, syscall.EADDRINUSE)
			check(t, s.Close())
			clients = append(clients, c)
		}
		for _, c := range clients {
			if got := must(io.ReadAll(c))(t); !bytes.Equal(got, noise[:120_000]) {
				t.Errorf("read %d bytes", len(got))
			}
		}
		eventually(t, "the port is free for others", func() bool { return b.canBind(port) })
	})
}

func TestDrainIsQuietAfterHTTP2(t *testing.T) {
	for round := range 60 {
		_ = xdpudt.Drain(within(t, patience))
		l := must(xdpudt.Listen("127.0.0.1:0", nil))(t)
		server := &httptest.Server{Listener: l, EnableHTTP2: true, Config: &http.Server{
			Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				body, _ := io.ReadAll(r.Body)
				_, _ = w.Write(body)
			}),
		}}
		server.StartTLS()
		client := server.Client()
		client.Transport.(*http.Transport).DialContext = func(ctx context.Context, _, addr string) (net.Conn, error) {
			return xdpudt.Dial(ctx, addr, nil)
		}
		resp := must(client.Post(server.URL, "", bytes.NewReader(noise[:[...]int{0, 5000, 500_000}[round%3]])))(t)
		must(io.ReadAll(resp.Body))(t)
		if check(t, resp.Body.Close()); resp.ProtoMajor != 2 {
			t.Fatalf("the protocol is %s", resp.Proto)
		}
		switch round % 4 {
		case 0:
			client.CloseIdleConnections()
		case 1:
			check(t, server.Config.Close())
		case 2:
			go client.CloseIdleConnections()
			check(t, server.Config.Shutdown(t.Context()))
		}
		server.Close()
		client.CloseIdleConnections()
		eventually(t, "the server's end goes", func() bool { return l.Endpoint().Stats().Conns == 0 })
		if err := xdpudt.Drain(within(t, patience)); err != nil {
			t.Errorf("round %d: %v", round, err)
		}
	}
}

// At 1 Mbit/s a packet leaves every 12 ms, whether or not the connection is closing.
func TestCloseKeepsTheControllersPace(t *testing.T) {
	t.Parallel()
	a := loopback()
	a.cfg.MTU, a.cfg.Controller = 1500, must(cc.Parse("fixed:rate=1M"))(t)
	c, _ := connect(t, a, loopback())
	began := time.Now()
	must(c.Write(noise[:30_000]))(t)
	check(t, c.Close())
	const burst = 4
	if sent, allowed := c.Stats().PacketsSent, burst+time.Since(began)/(12*time.Millisecond); sent > uint64(allowed) {
		t.Errorf("%d packets have left, where the pacer allows %d", sent, allowed)
	}
}

func TestAnAddressEqualsItself(t *testing.T) {
	t.Parallel()
	l := loopback().listen(t)
	c, _ := loopback().dial(t, l)
	for _, addr := range []func() net.Addr{l.Addr, l.Endpoint().Addr, c.LocalAddr, c.RemoteAddr} {
		if first, second := addr(), addr(); first != second {
			t.Errorf("%v is another value each time", first)
		}
	}
}

// ACKs for the old endpoint's connection arrive while the new one is being opened.
func TestListeningAgainInMidTransferLosesNothing(t *testing.T) {
	t.Parallel()
	b := loopback()
	b.cfg.Tuning.Spin = true // which reads the new socket soonest
	addr := b.addr(b.freePort(t))
	l := must(b.tryListen(addr))(t)
	for range sized(30, 100, 3000) {
		c, s := loopback().dial(t, l)
		wait := start(t, func() error {
			got, err := io.ReadAll(c)
			if err == nil && !bytes.Equal(got, noise[:700_000]) {
				err = errors.New("the stream is damaged")
			}
			return err
		})
		must(s.Write(noise[:700_000]))(t)
		check(t, errors.Join(l.Close(), s.Close()))
		eventually(t, "no child of another test holds the port", func() bool { l, _ = b.tryListen(addr); return l != nil })
		check(t, errors.Join(wait(), c.Abort()))
	}
	check(t, l.Endpoint().Close())
}
