package bench

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/probe"
)

// maxOutputRows bounds the intervals kept only because a client asked for them.
const maxOutputRows = 50_000

// Server answers Clients, several at once. Every phase of a test has a
// deadline, so no client can keep it from serving others.
type Server struct {
	Watch  Watch
	Limits Limits
	// Config is the listener's, for the reports to describe. It may be nil.
	Config *xdpudt.Config
	// OneOff makes Serve return after one test, with that test's error.
	OneOff bool
	// IdleTimeout makes a OneOff server return nil if no client has come by then.
	IdleTimeout time.Duration
	// OutputText renders a report for Options.ServerOutput. If it is nil, the
	// client gets the Report itself.
	OutputText func(*Report) string
	// Pin moves the process to the CPU of Options.ServerCPU, until restore is
	// called. If it is nil, such a test is refused.
	Pin func(cpu int) (restore func(), err error)
	// Wrapper, if set, is applied to every connection. One that it refuses is no
	// test, and does not end a OneOff server.
	Wrapper Wrapper
}

// service is one call of Serve.
type service struct {
	*Server
	roster roster
	// finish ends Serve, with an outcome as the cause.
	finish context.CancelCauseFunc
}

type outcome struct{ error }

// Serve runs tests until ctx ends, then stops those in progress and returns
// nil. It does not close l.
func (s *Server) Serve(ctx context.Context, l *xdpudt.Listener) error {
	ctx, finish := context.WithCancelCause(ctx)
	v := &service{Server: s, roster: roster{limits: s.Limits, oneOff: s.OneOff}, finish: finish}
	if s.OneOff && s.IdleTimeout > 0 {
		defer time.AfterFunc(s.IdleTimeout, func() {
			if v.roster.closeIfUnused() {
				finish(nil)
			}
		}).Stop()
	}
	var handlers sync.WaitGroup
	defer handlers.Wait()
	defer finish(nil)
	for {
		conn, err := l.AcceptConn(ctx)
		if err == nil {
			handlers.Go(func() { v.handle(ctx, conn) })
			continue
		}
		if result, ok := errors.AsType[outcome](context.Cause(ctx)); ok {
			return result.error
		}
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
}

// readOpening reads the next n bytes of a connection that is not yet known.
func readOpening(ctx context.Context, conn channel, n int) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, phaseTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = conn.Abort() })()
	b := make([]byte, n)
	_, err := io.ReadFull(conn, b)
	return b, err
}

func (v *service) handle(ctx context.Context, accepted *xdpudt.Conn) {
	conn, err := wrap(ctx, v.Wrapper, accepted)
	if err != nil {
		// The layer may have written the reason for its refusal.
		parting, cancel := context.WithTimeout(ctx, partingTimeout)
		defer cancel()
		_ = accepted.Flush(parting)
		_ = accepted.Abort()
		return
	}
	magic, err := readOpening(ctx, conn, magicBytes)
	switch {
	case err != nil:
	case string(magic) == controlMagic:
		if version, err := readOpening(ctx, conn, 1); err == nil {
			v.serveTest(ctx, conn, version[0])
			return
		}
	case string(magic) == probe.Magic:
		if seat, err := v.roster.admit(Options{}, rand.Text()); err == nil {
			v.ended(v.serveProbe(ctx, accepted, seat))
			return
		}
	case string(magic) == streamMagic:
		b, err := readOpening(ctx, conn, streamHeaderBytes-magicBytes)
		if err == nil && v.roster.deliver(string(b[:cookieBytes]), joiner{int(binary.BigEndian.Uint16(b[cookieBytes:])), conn}) {
			return
		}
	}
	_ = conn.Abort() // a stranger
}

func (v *service) serveTest(ctx context.Context, conn channel, version byte) {
	t := &test{watch: v.Watch, report: NewReport(), control: newControl(conn, "client", maxClientMessageBytes)}
	if v.Config != nil {
		t.config = *v.Config
	}
	t.report.Start.AcceptedConnection = addressOf(conn.RemoteAddr())
	seat, err := v.admit(ctx, t, version)
	if err != nil {
		if err = t.end(ctx, err); v.OneOff && v.roster.closeIfUnused() {
			v.ended(err)
		}
		return
	}
	err = t.end(ctx, v.host(ctx, t, seat))
	v.ended(err)
}

// serveProbe answers "xdpudt probe", within the limits of any other test.
func (v *service) serveProbe(ctx context.Context, conn *xdpudt.Conn, seat *seat) error {
	defer v.roster.leave(seat)
	served := make(chan error, 1)
	serve := probe.Serve
	if l := v.Limits; l.Rate > 0 || l.Duration > 0 && l.Duration < probe.MaxSessionTime {
		serve = probe.ServeLight // streams fill the link, and take long on a slow one
	}
	go func() { served <- serve(ctx, conn) }()
	police, began := v.Limits.police(seat.rate), time.Now()
	for patrol := time.Tick(patrolPeriod); ; {
		select {
		case err := <-served:
			return err
		case <-patrol:
			stats := conn.Stats()
			if err := police(time.Since(began), int64(stats.BytesSent+stats.BytesReceived)); err != nil {
				_ = conn.Abort()
				return errors.Join(err, <-served)
			}
		}
	}
}

func (v *service) ended(err error) {
	if v.OneOff {
		v.finish(outcome{err})
	}
}

func (v *service) admit(ctx context.Context, t *test, version byte) (*seat, error) {
	if version != protocolVersion && version != datagramVersion {
		return nil, fmt.Errorf("the client speaks version %d of the test protocol and the server %d: use the same release of xdpudt at both ends",
			version, datagramVersion)
	}
	m, err := t.control.expect(ctx, "a request", func(m message) bool { return m.Hello != nil })
	if err != nil {
		return nil, err
	}
	if t.opt, err = m.Hello.resolve(); err != nil {
		return nil, err
	}
	if err := t.fitDatagrams(); err != nil {
		return nil, err
	}
	if t.opt.ServerCPU != nil && v.Pin == nil {
		return nil, errors.New("this server does not let clients choose its CPU (-A)")
	}
	t.report.Title, t.report.ExtraData = t.opt.Title, t.opt.ExtraData
	return v.roster.admit(t.opt, rand.Text()[:cookieBytes])
}

// host runs an admitted test.
func (v *service) host(ctx context.Context, t *test, seat *seat) error {
	// The seat is free before the client hears the result, so that its next
	// test neither overlaps with this one nor finds the server busy.
	leave := sync.OnceFunc(func() { v.roster.leave(seat) })
	defer leave()
	if t.opt.ServerCPU != nil {
		restore, err := v.Pin(*t.opt.ServerCPU)
		if err != nil {
			return err
		}
		seat.onLeave = restore
	}
	if t.opt.ServerOutput {
		t.keepRows = maxOutputRows
	}
	t.overlapped, t.police = seat.overlap.Load, v.Limits.police(seat.rate)
	if err := gather(ctx, t, seat); err != nil {
		return err
	}
	if t.opt.Search {
		if err := t.serveSearch(ctx, seat.rate); err != nil {
			return err
		}
		leave()
		return t.control.send(message{Found: &Search{}})
	}
	local, err := t.run(ctx)
	leave()
	if err == nil {
		err = t.awaitTotals(ctx)
	}
	if err = t.conclude(local, err); err != nil {
		return err
	}
	switch {
	case !t.opt.ServerOutput:
	case v.OutputText != nil:
		local.OutputText = v.OutputText(t.report)
	default:
		local.OutputJSON = t.report
	}
	return t.control.send(message{Totals: local})
}

// gather waits for the client's streams, and agrees on the start.
func gather(ctx context.Context, t *test, seat *seat) error {
	w := &welcome{Cookie: seat.cookie, Test: seat.number, Overlap: seat.overlap.Load(), Rate: seat.rate}
	t.welcomed(w)
	if err := t.control.send(message{Welcome: w}); err != nil {
		return err
	}
	timeout := time.After(phaseTimeout)
	for joined := 0; joined < len(t.conns); joined++ {
		select {
		case j := <-seat.joiners:
			if err := t.attach(j.index, j.conn); err != nil {
				return err
			}
		case m, open := <-t.control.in:
			if !open {
				return t.control.err
			}
			if m.Ready == nil || !t.opt.serverReadyLast() || t.peerReady {
				return errors.New("the client sent a message out of turn")
			}
			t.report.XDPUDT.Remote, t.peerReady = m.Ready.printable(), true // it has overtaken a stream
			joined--
		case <-timeout:
			return fmt.Errorf("only %d of %d streams connected within %v", joined, len(t.conns), phaseTimeout)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return t.begin(ctx)
}
