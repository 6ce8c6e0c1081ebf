package test

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
)

// clogged returns a connection with data that its peer has no room for.
func clogged(t *testing.T) (e *xdpudt.Endpoint, c, s *xdpudt.Conn) {
	t.Helper()
	_ = xdpudt.Drain(within(t, patience)) // forget the losses of other tests
	b := loopback()
	b.cfg.BufferBytes = 64 << 10
	e, l := loopback().open(t), b.listen(t)
	c, s = dialFrom(t, e, l)
	must(c.Write(noise[:120_000]))(t)
	return e, c, s
}

func TestLostDataIsAlwaysReported(t *testing.T) {
	resetByPeer := func(t *testing.T) (*xdpudt.Endpoint, *xdpudt.Conn) {
		e, c, s := clogged(t)
		check(t, s.Abort())
		eventually(t, "the reset arrives", func() bool { return e.Stats().Conns == 0 })
		return e, c
	}
	t.Run("the peer closes after we do", func(t *testing.T) {
		_, c, s := clogged(t)
		check(t, c.Close())
		wantErr(t, xdpudt.Drain(within(t, 20*time.Millisecond)), context.DeadlineExceeded)
		check(t, s.Close())
		wantErr(t, xdpudt.Drain(within(t, patience)), xdpudt.ErrPeerClosed)
		check(t, xdpudt.Drain(t.Context()))
	})
	t.Run("it was written in short pieces", func(t *testing.T) {
		_, c, s := clogged(t)
		must(io.ReadFull(s, make([]byte, 120_000)))(t)
		c.SetMaxRate(1000)
		for range 1000 {
			must(c.Write(noise[:100]))(t)
		}
		check(t, errors.Join(c.Close(), s.Close()))
		wantErr(t, xdpudt.Drain(within(t, patience)), xdpudt.ErrPeerClosed)
	})
	t.Run("it failed before Close", func(t *testing.T) {
		_, c := resetByPeer(t)
		wantErr(t, c.Close(), xdpudt.ErrReset)
		wantErr(t, xdpudt.Drain(within(t, patience)), xdpudt.ErrReset)
	})
	t.Run("it failed before the endpoint's Shutdown", func(t *testing.T) {
		e, _ := resetByPeer(t)
		wantErr(t, e.Shutdown(within(t, patience)), xdpudt.ErrReset)
	})
	t.Run("it was closed, and failed before the endpoint's Shutdown", func(t *testing.T) {
		e, c, s := clogged(t)
		check(t, c.Close())
		check(t, s.Abort())
		wantErr(t, c.Flush(within(t, patience)), xdpudt.ErrReset)
		eventually(t, "the connection ends", func() bool { return e.Stats().Conns == 0 })
		wantErr(t, e.Shutdown(within(t, patience)), xdpudt.ErrReset)
	})
	t.Run("the endpoint closes under it", func(t *testing.T) {
		e, c, _ := clogged(t)
		check(t, c.Close())
		check(t, e.Close())
		wantErr(t, xdpudt.Drain(within(t, patience)), net.ErrClosed)
	})
	t.Run("but not after Abort", func(t *testing.T) {
		_, c, _ := clogged(t)
		check(t, c.Abort())
		check(t, xdpudt.Drain(within(t, patience)))
	})
}

func TestACleanTLSCloseIsNoError(t *testing.T) {
	_ = xdpudt.Drain(within(t, patience))
	certified := httptest.NewTLSServer(nil)
	certified.Close()
	trust := certified.Client().Transport.(*http.Transport).TLSClientConfig
	trust.ServerName, certified.TLS.SessionTicketsDisabled = "example.com", true
	l := loopback().listen(t)
	for round := range 20 {
		c, s := loopback().dial(t, l)
		client, server := tls.Client(c, trust), tls.Server(s, certified.TLS)
		closed := make(chan error)
		go func() {
			_, _ = client.Write([]byte("bye"))
			closed <- client.Close()
		}()
		must(io.ReadAll(server))(t)
		check(t, <-closed)
		if round%2 == 0 { // else the server's alert races the client's close
			check(t, xdpudt.Drain(within(t, patience)))
		}
		check(t, server.Close())
		check(t, xdpudt.Drain(within(t, patience)))
	}
}

func TestAnIdleCopyHoldsNothingUp(t *testing.T) {
	e, l := loopback().open(t), loopback().listen(t)
	c, s := dialFrom(t, e, l)
	idle, feed := io.Pipe()
	defer feed.Close()
	go func() { _, _ = io.Copy(c, idle) }()
	must(feed.Write(nil))(t) // which returns once the copy has begun to read
	exchange(t, c, s)
	check(t, c.Flush(t.Context()))
	if held := e.Stats().MemoryBytes; held != 0 {
		t.Errorf("%d bytes held", held)
	}
	check(t, c.SetWriteDeadline(time.Now()))
	_, err := c.Write([]byte{1})
	wantErr(t, err, os.ErrDeadlineExceeded)
}

func TestFlushDoesNotWaitForLaterWrites(t *testing.T) {
	c, s := connect(t, loopback(), loopback())
	c.SetMaxRate(100e6)
	go func() { _, _ = c.ReadFrom(source(1 << 40)) }()
	go func() { _, _ = s.WriteTo(io.Discard) }()
	eventually(t, "data flows", func() bool { return c.Stats().BytesSent > 0 })
	before := c.Stats()
	check(t, c.Flush(within(t, patience)))
	if acked := c.Stats().BytesAcked; acked < before.BytesAcked+uint64(before.SendQueueBytes) {
		t.Errorf("Flush returned with %d bytes acknowledged, after %+v", acked, before)
	}
}
