package test

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/cc"
)

// start runs a call that may block, and returns a way to wait for its error.
func start(t *testing.T, call func() error) (wait func() error) {
	done := make(chan error, 1)
	go func() { done <- call() }()
	return func() error {
		t.Helper()
		select {
		case err := <-done:
			return err
		case <-time.After(patience):
			t.Fatal("a call is still blocked")
			return nil
		}
	}
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func TestCallsBehindABlockedCopyObeyDeadlineAndClose(t *testing.T) {
	t.Parallel()
	c, s := connect(t, loopback(), loopback())
	must(c.Write([]byte{1}))(t)
	blocked := make(chan struct{})
	go func() {
		_, _ = s.WriteTo(writerFunc(func([]byte) (int, error) {
			close(blocked)
			<-t.Context().Done()
			return 0, errDiskFull
		}))
	}()
	<-blocked
	read := func() error { _, err := s.Read(make([]byte, 1)); return err }
	copyOut := func() error { _, err := s.WriteTo(io.Discard); return err }
	for want, interrupt := range []func() error{func() error { return s.SetReadDeadline(time.Now().Add(10 * time.Millisecond)) }, s.Close} {
		check(t, s.SetReadDeadline(time.Time{}))
		waits := []func() error{start(t, read), start(t, copyOut), start(t, read)}
		time.Sleep(10 * time.Millisecond)
		check(t, interrupt())
		for _, wait := range waits {
			wantErr(t, wait(), [...]error{os.ErrDeadlineExceeded, net.ErrClosed}[want])
		}
	}
}

func TestCloseEndsAFlush(t *testing.T) {
	eventually(t, "a Flush that came first is ended by Close", func() bool {
		_, c, _ := clogged(t)
		defer func() { _ = c.Abort() }()
		wait := start(t, func() error { return c.Flush(within(t, time.Second)) })
		time.Sleep(20 * time.Millisecond)
		check(t, c.Close())
		return errors.Is(wait(), net.ErrClosed)
	})
}

func TestALoggerHoldsNothingUp(t *testing.T) {
	t.Parallel()
	for _, misbehave := range []func(){func() { <-t.Context().Done() }, func() { panic("a bug in the logger") }} {
		a := loopback()
		a.cfg = xdpudt.Config{Interface: "nosuch0", Fallback: true, Logger: slog.New(slog.NewTextHandler(
			writerFunc(func([]byte) (int, error) { misbehave(); return 0, nil }), &slog.HandlerOptions{Level: slog.LevelDebug}))}
		l := a.listen(t)
		c, s := a.dial(t, l)
		exchange(t, c, s)
		check(t, start(t, func() error { return errors.Join(c.Shutdown(t.Context()), l.Endpoint().Close()) })())
	}
}

type panicsAtStart struct{ cc.Controller }

func (panicsAtStart) Start(cc.Path) cc.Decision { panic("a bug in the controller") }

func TestRecoveredPanicsLeaveAConnectionWorking(t *testing.T) {
	t.Parallel()
	c, s := connect(t, loopback(), loopback())
	must(c.Write([]byte{42}))(t)
	for _, call := range []func(){
		func() { s.SetController(panicsAtStart{cc.Default()}) },
		func() { _, _ = s.WriteTo(writerFunc(func([]byte) (int, error) { panic("a bug in the writer") })) },
	} {
		func() {
			defer func() {
				if recover() == nil {
					t.Error("the panic did not reach the caller")
				}
			}()
			call()
		}()
	}
	must(s.Read(make([]byte, 1)))(t)
	exchange(t, c, s)
}

// records is a source that loses whatever of a record does not fit.
type records struct{ left, size int }

func (r *records) Read(p []byte) (int, error) {
	if r.left--; r.left < 0 {
		return 0, io.EOF
	}
	return copy(p, noise[:r.size]), nil
}

func TestACopyGivesEachRecordRoom(t *testing.T) {
	t.Parallel()
	for _, cfg := range []xdpudt.Config{{}, {MTU: 576}, {MTU: 1500, MemoryBytes: 1 << 20}} {
		for _, size := range []int{1000, 20_000, 32 << 10} {
			a := loopback()
			a.cfg = cfg
			c, s := connect(t, a, a)
			wait := start(t, func() error { _, err := io.Copy(c, &records{100, size}); return errors.Join(err, c.Close()) })
			if n := must(io.Copy(io.Discard, s))(t); n != int64(100*size) {
				t.Errorf("%d bytes of 100 records of %d arrived, with %+v", n, size, cfg)
			}
			check(t, wait())
		}
	}
}

func TestAnEndedContextCannotPassForDelivery(t *testing.T) {
	t.Parallel()
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	l := loopback().listen(t)
	for round := range 20 {
		e := loopback().open(t)
		c, s := dialFrom(t, e, l)
		exchange(t, c, s)
		check(t, c.Flush(t.Context()))
		sent := [...]func(context.Context) error{c.Shutdown, e.Shutdown}[round%2](ended)
		if _, err := io.ReadAll(s); sent == nil && err != nil {
			t.Fatalf("Shutdown returned nil, and the peer got: %v", err)
		}
	}
}
