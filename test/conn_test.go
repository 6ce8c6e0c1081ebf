package test

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"sync"
	"syscall"
	"testing"
	"testing/iotest"
	"time"

	"golang.org/x/net/nettest"

	"github.com/xdpudt/xdpudt"
)

func TestNetConn(t *testing.T) {
	bothLinks(t, func(t *testing.T, a, b side) {
		l, e := b.listen(t), a.open(t)
		nettest.TestConn(t, func() (net.Conn, net.Conn, func(), error) {
			c1, err := e.Dial(t.Context(), l.Addr().String())
			if err != nil {
				return nil, nil, nil, err
			}
			c2, err := l.AcceptConn(t.Context())
			return c1, c2, func() { _, _ = c1.Abort(), c2.Abort() }, err
		})
	})
}

func TestNilConfigAndHostNames(t *testing.T) {
	l := must(xdpudt.Listen("localhost:0", nil))(t)
	defer l.Close()
	_, port, _ := net.SplitHostPort(l.Addr().String())
	c := must(xdpudt.Dial(t.Context(), "localhost:"+port, nil))(t)
	defer c.Close()
	s := must(l.AcceptConn(t.Context()))(t)
	defer s.Close()
	exchange(t, c, s)
	if c.LocalAddr().String() != s.RemoteAddr().String() || c.RemoteAddr().String() != s.LocalAddr().String() {
		t.Errorf("dialled %v to %v, accepted %v from %v", c.LocalAddr(), c.RemoteAddr(), s.LocalAddr(), s.RemoteAddr())
	}
	if st := c.Stats(); st.Path != xdpudt.PathUDP || !st.Extended || st.BytesSent != 1 || st.BytesReceived != 1 {
		t.Errorf("stats %+v", st)
	}
}

func TestHTTPOverTLS(t *testing.T) {
	bothLinks(t, func(t *testing.T, a, b side) {
		server := &httptest.Server{Listener: b.listen(t), Config: &http.Server{
			Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				body, _ := io.ReadAll(r.Body)
				_, _ = w.Write(body)
			}),
		}}
		server.StartTLS()
		defer server.Close()
		e, dials := a.open(t), 0
		client := server.Client()
		transport := client.Transport.(*http.Transport)
		transport.TLSClientConfig.ServerName, transport.TLSClientConfig.MinVersion = "example.com", tls.VersionTLS13
		transport.DialContext = func(ctx context.Context, _, addr string) (net.Conn, error) {
			dials++
			return e.Dial(ctx, addr)
		}
		for _, size := range []int{0, 10, len(noise)} {
			resp := must(client.Post(server.URL, "", bytes.NewReader(noise[:size])))(t)
			if got := must(io.ReadAll(resp.Body))(t); !bytes.Equal(got, noise[:size]) {
				t.Errorf("sent %d bytes, and %d others came back", size, len(got))
			}
			check(t, resp.Body.Close())
		}
		if dials != 1 {
			t.Errorf("%d connections for three requests", dials)
		}
	})
}

func TestCloseDeliversAndDrainWaits(t *testing.T) {
	bothLinks(t, func(t *testing.T, a, b side) {
		l := b.listen(t)
		payload := 1456
		for _, size := range []int{0, 1, payload, payload + 1, 45 * payload, len(noise)} {
			c, s := a.dial(t, l)
			must(c.Write(noise[:size]))(t)
			// crypto/tls closes like this, and the deadline must not cut delivery short.
			check(t, c.SetWriteDeadline(time.Now()))
			check(t, c.Close())
			check(t, c.Shutdown(within(t, patience)))
			if got := must(io.ReadAll(s))(t); !bytes.Equal(got, noise[:size]) {
				t.Errorf("wrote %d bytes, read %d", size, len(got))
			}
			check(t, s.Close())
		}
		_ = xdpudt.Drain(within(t, patience)) // whose error may be another test's
		if conns := l.Endpoint().Stats().Conns; conns != 0 {
			t.Errorf("%d connections are left after Drain", conns)
		}
	})
}

func TestErrorsMatchTheirTCPCounterparts(t *testing.T) {
	l := loopback().listen(t)
	buf := make([]byte, 1)

	c, s := loopback().dial(t, l)
	check(t, c.Abort())
	_, err := s.Read(buf)
	wantErr(t, err, xdpudt.ErrReset, syscall.ECONNRESET)
	_, err = c.Read(buf)
	wantErr(t, err, net.ErrClosed)
	_, err = c.Write(buf)
	wantErr(t, err, net.ErrClosed)
	wantErr(t, c.Close(), net.ErrClosed)

	c, s = loopback().dial(t, l)
	check(t, s.Shutdown(t.Context()))
	if _, err = c.Read(buf); err != io.EOF { //nolint:errorlint // it has to be the bare value
		t.Errorf("Read after an orderly close: %v", err)
	}
	must(c.Write(buf))(t) // as with TCP, it is the second write that fails
	wantErr(t, c.Flush(t.Context()), xdpudt.ErrPeerClosed)
	_, err = c.Write(buf)
	wantErr(t, err, xdpudt.ErrPeerClosed, syscall.EPIPE)

	c, _ = loopback().dial(t, l)
	check(t, c.CloseWrite())
	_, err = c.Write(buf)
	wantErr(t, err, syscall.EPIPE)
	check(t, c.SetReadDeadline(time.Now()))
	_, err = c.Read(buf)
	if op, ok := errors.AsType[*net.OpError](err); !ok || op.Err != os.ErrDeadlineExceeded { //nolint:errorlint // as net/http checks
		t.Errorf("Read past its deadline: %#v", err)
	}
}

func TestShutdownGivesUpWithItsContext(t *testing.T) {
	a, b := loopback(), loopback()
	b.cfg.BufferBytes = 64 << 10
	c, s := connect(t, a, b)
	must(c.Write(noise[:150_000]))(t)
	wantErr(t, c.Shutdown(within(t, 20*time.Millisecond)), context.DeadlineExceeded)
	got, err := io.ReadAll(s)
	wantErr(t, err, xdpudt.ErrReset)
	if !bytes.HasPrefix(noise, got) {
		t.Error("what arrived is not a prefix")
	}
}

func TestConcurrentWritesDoNotInterleave(t *testing.T) {
	const writers, size = 8, 300_000
	c, s := connect(t, loopback(), loopback())
	for i := range byte(writers) {
		go func() {
			half := bytes.Repeat([]byte{i}, size/2)
			_, _ = c.WriteBuffers(half, nil, half)
		}()
	}
	block, seen := make([]byte, size), map[byte]bool{}
	for range writers {
		must(io.ReadFull(s, block))(t)
		if seen[block[0]] || bytes.Count(block, block[:1]) != size {
			t.Fatal("a write was split by another")
		}
		seen[block[0]] = true
	}
}

func TestGatheredBuffersShareAPacket(t *testing.T) {
	c, s := connect(t, loopback(), loopback())
	must(c.WriteBuffers([]byte("head"), []byte("body")))(t)
	got := make([]byte, 100)
	if n := must(s.Read(got))(t); string(got[:n]) != "headbody" || c.Stats().PacketsSent != 1 {
		t.Errorf("read %q from %d packets", got[:n], c.Stats().PacketsSent)
	}
}

type failingWriter struct {
	bytes.Buffer
	room int
}

var errDiskFull = errors.New("disk full")

func (w *failingWriter) Write(p []byte) (int, error) {
	n, _ := w.Buffer.Write(p[:min(len(p), w.room-w.Len())])
	if n < len(p) {
		return n, errDiskFull
	}
	return n, nil
}

func TestFailedCopiesLoseNothing(t *testing.T) {
	c, s := connect(t, loopback(), loopback())
	n, err := c.ReadFrom(io.MultiReader(source(100_000), iotest.ErrReader(errDiskFull)))
	if n != 100_000 || !errors.Is(err, errDiskFull) {
		t.Fatalf("ReadFrom: %d, %v", n, err)
	}
	check(t, c.Close())
	w := &failingWriter{room: 2000}
	if n, err = s.WriteTo(w); n != 2000 || !errors.Is(err, errDiskFull) {
		t.Fatalf("WriteTo: %d, %v", n, err)
	}
	if got := append(w.Bytes(), must(io.ReadAll(s))(t)...); !bytes.Equal(got, noise[:100_000]) {
		t.Errorf("%d bytes in all, which differ from those sent", len(got))
	}
}

func TestMessages(t *testing.T) {
	bothLinks(t, func(t *testing.T, a, b side) {
		a.cfg.Messages, b.cfg.Messages = true, true
		c, s := connect(t, a, b)
		sizes := []int{1, 1456, 1457, len(noise), 7}
		var wg sync.WaitGroup
		wg.Go(func() {
			for _, size := range sizes {
				_, _ = c.Write(noise[:size])
				_ = c.WriteMessage([]byte("stale"), xdpudt.MessageOptions{TTL: -1})
			}
			_ = c.Close()
		})
		defer wg.Wait()
		buf := make([]byte, len(noise))
		for _, size := range sizes {
			if size > 1 {
				_, err := s.Read(buf[:size-1])
				wantErr(t, err, io.ErrShortBuffer)
			}
			if n := must(s.Read(buf))(t); !bytes.Equal(buf[:n], noise[:size]) {
				t.Fatalf("got a message of %d bytes, want %d", n, size)
			}
		}
		_, err := s.Read(buf)
		wantErr(t, err, io.EOF)
	})
}

func TestMessageModeMustMatch(t *testing.T) {
	a := loopback()
	a.cfg.Messages = true
	_, err := a.tryDial(t, loopback().listen(t).Addr().String())
	wantErr(t, err, xdpudt.ErrRefused, xdpudt.ErrIncompatible, syscall.ECONNREFUSED)

	c, _ := connect(t, loopback(), loopback())
	wantErr(t, c.WriteMessage([]byte{1}, xdpudt.MessageOptions{}), errors.ErrUnsupported)
	c, _ = connect(t, a, a)
	wantErr(t, c.WriteMessage(make([]byte, xdpudt.MaxMessageBytes+1), xdpudt.MessageOptions{}), xdpudt.ErrMessageSize)
}

func TestSpinningAndPinnedLoops(t *testing.T) {
	bothLinks(t, func(t *testing.T, a, b side) {
		a.cfg.Tuning, b.cfg.Tuning = xdpudt.Tuning{Spin: true}, xdpudt.Tuning{CPUs: allowedCPUs(t)}
		c, s := connect(t, a, b)
		for range 20 {
			exchange(t, c, s)
		}
		transfer(t, s, c, 4<<20)
		transfer(t, c, s, 4<<20)
	})
}
