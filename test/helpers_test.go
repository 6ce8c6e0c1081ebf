package test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// patience bounds waits that should end at once, on a machine that may be busy.
const patience = time.Minute

var fullSize = flag.Bool("full", false, "the long forms: 5,000 uploads, 1,000 messages of 8 MiB, 10,000 connections, a minute's pause, and 1 GiB on every path")

// sized returns what a test takes with -short, by default, or with -full.
func sized[T any](short, usual, full T) T {
	switch {
	case *fullSize:
		return full
	case testing.Short():
		return short
	default:
		return usual
	}
}

// side is a place to put an endpoint: a lab's host, or loopback if host is nil.
type side struct {
	host *netlab.Host
	ip   netip.Addr
	cfg  xdpudt.Config
}

func loopback() side { return side{ip: netip.MustParseAddr("127.0.0.1")} }

func on(h *netlab.Host, path xdpudt.Path) side {
	s := side{host: h, ip: h.IPv4}
	if path == xdpudt.PathXDP {
		s.cfg.Interface = h.Dev
	}
	return s
}

func (s side) v6() side {
	s.ip = s.host.IPv6
	return s
}

func (s side) addr(port uint16) string { return netip.AddrPortFrom(s.ip, port).String() }

// freePort returns a port that is free now and, being below the ephemeral
// ones, is not given to another test while this one has let go of it.
func (s side) freePort(t testing.TB) (port uint16) {
	t.Helper()
	eventually(t, "a port is free", func() bool {
		port = 10_000 + rand.N[uint16](20_000)
		return s.canBind(port)
	})
	return port
}

func (s side) canBind(port uint16) bool {
	socket, err := inside(s, func() (net.PacketConn, error) { return net.ListenPacket("udp", s.addr(port)) })
	return err == nil && socket.Close() == nil
}

func inside[T any](s side, f func() (T, error)) (v T, err error) {
	if s.host == nil {
		return f()
	}
	err = s.host.Do(func() error { v, err = f(); return err })
	return v, err
}

// must(f())(t) returns f's value, or fails the test with its error.
func must[T any](v T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		check(t, err)
		return v
	}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t testing.TB, err error, targets ...error) {
	t.Helper()
	for _, target := range targets {
		if !errors.Is(err, target) {
			t.Errorf("got %v, want an error that is %q", err, target)
		}
	}
}

func within(t testing.TB, limit time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	t.Cleanup(cancel)
	return ctx
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never happened: %s", what)
		}
	}
}

func (s side) open(t testing.TB) *xdpudt.Endpoint {
	t.Helper()
	e := must(inside(s, func() (*xdpudt.Endpoint, error) { return xdpudt.Open(s.addr(0), &s.cfg) }))(t)
	t.Cleanup(func() { _ = e.Close() })
	return e
}

func (s side) listen(t testing.TB) *xdpudt.Listener {
	t.Helper()
	return must(s.open(t).Listen())(t)
}

func (s side) tryListen(addr string) (*xdpudt.Listener, error) {
	return inside(s, func() (*xdpudt.Listener, error) { return xdpudt.Listen(addr, &s.cfg) })
}

func (s side) tryDial(t testing.TB, addr string) (*xdpudt.Conn, error) {
	c, err := inside(s, func() (*xdpudt.Conn, error) { return xdpudt.Dial(within(t, patience), addr, &s.cfg) })
	if err == nil {
		t.Cleanup(func() { _ = c.Abort() })
	}
	return c, err
}

func (s side) dial(t testing.TB, l *xdpudt.Listener) (dialled, accepted *xdpudt.Conn) {
	t.Helper()
	dialled = must(s.tryDial(t, l.Addr().String()))(t)
	return dialled, must(l.AcceptConn(within(t, patience)))(t)
}

// dialFrom is dial from an endpoint that is open already.
func dialFrom(t testing.TB, e *xdpudt.Endpoint, l *xdpudt.Listener) (dialled, accepted *xdpudt.Conn) {
	t.Helper()
	return must(e.Dial(t.Context(), l.Addr().String()))(t), must(l.AcceptConn(within(t, patience)))(t)
}

// connect dials from a to a new listener on b.
func connect(t testing.TB, a, b side) (dialled, accepted *xdpudt.Conn) {
	t.Helper()
	return a.dial(t, b.listen(t))
}

// sidesOf returns two sides that reach each other by the given path. UDP is on
// loopback, so that it is tested without privileges.
func sidesOf(t testing.TB, path xdpudt.Path) (a, b side) {
	t.Helper()
	if path == xdpudt.PathUDP {
		return loopback(), loopback()
	}
	testenv.NeedXDP(t)
	l := testenv.Pair(t, netlab.Options{})
	return on(l.A, path), on(l.B, path)
}

var paths = []xdpudt.Path{xdpudt.PathUDP, xdpudt.PathXDP}

func bothLinks(t *testing.T, test func(t *testing.T, a, b side)) {
	t.Helper()
	for _, path := range paths {
		t.Run(string(path), func(t *testing.T) {
			a, b := sidesOf(t, path)
			test(t, a, b)
		})
	}
}

// noise has a prime length, so that no misplaced packet or page can repeat it.
var noise = func() []byte {
	b := make([]byte, 1_000_003)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}()

type endless struct{ at int }

func (e *endless) Read(p []byte) (int, error) {
	n := copy(p, noise[e.at:])
	e.at = (e.at + n) % len(noise)
	return n, nil
}

func source(n int64) io.Reader { return io.LimitReader(new(endless), n) }

// startTransfer sends n bytes and the end of the stream. wait checks their hash.
func startTransfer(from, to *xdpudt.Conn, n int64) (wait func() error) {
	sent, got := crc32.New(crc32.MakeTable(crc32.Castagnoli)), crc32.New(crc32.MakeTable(crc32.Castagnoli))
	results := make(chan error, 2)
	go func() {
		_, err := io.Copy(from, io.TeeReader(source(n), sent))
		results <- errors.Join(err, from.CloseWrite(), from.Flush(context.Background()))
	}()
	go func() {
		count, err := io.Copy(got, to)
		if err == nil && count != n {
			err = fmt.Errorf("EOF after %d of %d bytes", count, n)
		}
		results <- err
	}()
	return func() error {
		if err := errors.Join(<-results, <-results); err != nil {
			return err
		}
		if sent.Sum32() != got.Sum32() {
			return fmt.Errorf("sent hash %08x, received %08x", sent.Sum32(), got.Sum32())
		}
		return nil
	}
}

func transfer(t testing.TB, from, to *xdpudt.Conn, n int64) {
	t.Helper()
	if err := startTransfer(from, to, n)(); err != nil {
		t.Fatalf("%v\nsender %+v\nreceiver %+v", err, from.Stats(), to.Stats())
	}
}

// exchange sends a byte each way.
func exchange(t testing.TB, a, b *xdpudt.Conn) {
	t.Helper()
	for _, ends := range [...][2]*xdpudt.Conn{{a, b}, {b, a}} {
		must(ends[0].Write([]byte{42}))(t)
		check(t, ends[1].SetReadDeadline(time.Now().Add(patience)))
		var got [2]byte
		if n := must(ends[1].Read(got[:]))(t); n != 1 || got[0] != 42 {
			t.Fatalf("read %v", got[:n])
		}
	}
}
