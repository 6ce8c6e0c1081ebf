package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/xdpudt/xdpudt"
)

// ErrInterrupted is the error of a test whose context ended. The report then
// has the totals so far.
var ErrInterrupted = errors.New("interrupt")

const (
	patrolPeriod = 100 * time.Millisecond
	// drainTimeout is how long a timed test may take to deliver what it wrote.
	drainTimeout = time.Minute
)

// test is one end of one test. Client and server differ only in how they set
// it up.
type test struct {
	opt      Options
	watch    Watch
	isClient bool
	config   xdpudt.Config
	report   *Report
	control  *control
	pattern  pattern
	// conns has the data streams, then the stream for round trips, if any.
	conns  []*stream
	trips  roundTrips
	tester tester
	// peerReady is set if the peer's go-ahead came before it was awaited.
	peerReady bool

	// A server sets these. police is given the bytes moved so far.
	overlapped func() bool
	police     func(age time.Duration, bytes int64) error
	keepRows   int // of intervals, despite Watch.DiscardIntervals

	// origin is when this end began to send or, if it sends nothing, arrival.
	// arrival is the earliest time at which the peer's data could be here.
	// began precedes both, and every trial of a search.
	began, origin, arrival time.Time
	meter                  meter

	// stopping ends when the senders are to stop early.
	stopping context.Context
	stop     context.CancelFunc
	// stopped says why the test was cut short, though in good order.
	stopped error
	remote  *totals
}

func (t *test) streams() []*stream { return t.conns[:t.opt.dataStreams()] }

func (t *test) role() string { return roleName(t.isClient) }

func roleName(isClient bool) string {
	if isClient {
		return "client"
	}
	return "server"
}

// attach makes conn the test's connection number i.
func (t *test) attach(i int, conn channel) error {
	s := &stream{index: i, conn: conn}
	t.conns[i] = s
	if i == t.opt.dataStreams() {
		return nil
	}
	if t.opt.DSCP != 0 {
		conn.newTap().SetDSCP(uint8(t.opt.DSCP))
	}
	s.sends = t.opt.clientSends(i) == t.isClient
	if t.opt.Datagrams {
		t.openTap(s)
		return nil
	}
	if t.isClient {
		s.headerBytes = streamHeaderBytes
	}
	return s.configure(t.opt)
}

// run moves the data, and returns this end's totals even if that fails.
func (t *test) run(ctx context.Context) (*totals, error) {
	t.origin = time.Now()
	if t.opt.dataStreams() > 0 && !t.opt.Bidir && !t.conns[0].sends {
		t.origin = t.arrival
	}
	t.stopping, t.stop = context.WithCancel(context.Background())
	defer t.stop()
	// The streams outlive ctx by the time it takes to drain them.
	draining, abandon := context.WithCancel(context.Background())
	defer abandon()

	t.startMeter()
	endings := make(chan ending, len(t.conns))
	for _, s := range t.conns {
		s.ending = ending{}
		go func() { endings <- t.carry(draining, s) }()
	}
	if t.watch.Observer != nil && !t.opt.Search {
		t.watch.Observer.Started(t.report)
	}
	err := t.supervise(ctx, endings)
	return t.finishMeter(), err
}

// carry does a stream's work, on its own goroutine.
func (t *test) carry(ctx context.Context, s *stream) (end ending) {
	switch {
	case s.sender != nil:
		end = t.sendDatagrams(ctx, s)
	case s.receiver != nil:
		end = t.receiveDatagrams(ctx, s)
	case s.sends:
		end = t.send(ctx, s)
	case s.index < t.opt.dataStreams():
		_, end.err = s.conn.WriteTo(sink{t, s})
	case t.isClient:
		end.err = t.ping(s)
	default:
		end.err = t.echo(s)
	}
	end.stream, end.at = s, cmp.Or(end.at, time.Now())
	return end
}

// supervise measures the streams until all have ended, or something fails.
func (t *test) supervise(ctx context.Context, endings <-chan ending) error {
	tick := time.NewTimer(time.Until(t.nextTick()))
	patrol := time.NewTicker(patrolPeriod)
	defer patrol.Stop()
	var giveUp <-chan time.Time
	interrupt, running, flowing := ctx.Done(), len(t.conns), t.opt.dataStreams()
	for running > 0 {
		if t.stopped != nil && giveUp == nil {
			t.stop()
			giveUp = time.After(partingTimeout)
		}
		var err error
		select {
		case <-tick.C:
			t.tick()
			tick.Reset(time.Until(t.nextTick()))
		case <-patrol.C:
			err = t.patrol()
		case end := <-endings:
			if end.err != nil {
				return t.control.explain(fmt.Errorf("stream %d: %w", end.stream.socket(), end.err))
			}
			end.stream.ending = end
			running--
			if end.stream.index < t.opt.dataStreams() {
				if flowing--; flowing == 0 {
					t.stop() // the round trips end with the load
				}
			}
		case m, open := <-t.control.in:
			if err = t.control.failure(open); err == nil {
				err = t.onMessage(m)
			}
		case <-interrupt:
			interrupt, t.stopped = nil, t.interrupted()
			err = t.control.send(message{Stop: true})
		case <-giveUp:
			return nil
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (t *test) interrupted() error {
	return fmt.Errorf("%w - the %s has terminated", ErrInterrupted, t.role())
}

func (t *test) onMessage(m message) error {
	switch {
	case m.Stop:
		t.stopped = cmp.Or(t.stopped, fmt.Errorf("the %s has terminated", t.control.peer))
	case m.Totals != nil && t.remote == nil:
		t.remote = m.Totals
	default:
		return fmt.Errorf("the %s sent a message out of turn", t.control.peer)
	}
	return nil
}

// patrol fails a test that has stalled, overstayed or broken the server's limits.
func (t *test) patrol() error {
	var moved int64
	for _, s := range t.conns {
		r := s.reading()
		moved += r.payload + r.received.Duplicates*t.opt.BlockBytes
	}
	now, m := time.Now(), &t.meter
	if moved != m.moved {
		m.moved, m.movedAt = moved, now
	}
	age := now.Sub(t.origin)
	if limit := cmp.Or(t.watch.StallTimeout, defaultStall); now.Sub(m.movedAt) > limit {
		return fmt.Errorf("no data has moved for %v (--rcv-timeout)", limit)
	}
	if t.opt.Duration > 0 && age > t.opt.Omit+t.opt.Duration+drainTimeout {
		return fmt.Errorf("the streams are still open %v after the test's end", drainTimeout)
	}
	if t.opt.Search {
		age = now.Sub(t.began)
	}
	if t.police != nil {
		return t.police(age, moved)
	}
	return nil
}

// runAndSwap is run for an end that need not see the peer's totals before it sends its own.
func (t *test) runAndSwap(ctx context.Context) (*totals, error) {
	local, err := t.run(ctx)
	if err == nil {
		err = t.control.send(message{Totals: local})
	}
	if err == nil {
		err = t.awaitTotals(ctx)
	}
	return local, err
}

// awaitTotals waits for the peer's totals, and not for long once ctx has ended.
func (t *test) awaitTotals(ctx context.Context) error {
	if t.remote == nil {
		patient, cancel := context.WithCancelCause(context.Background())
		defer cancel(nil)
		defer context.AfterFunc(ctx, func() {
			time.AfterFunc(partingTimeout, func() { cancel(t.interrupted()) })
		})()
		m, err := t.control.expect(patient, "its totals", func(m message) bool { return m.Totals != nil })
		if err != nil {
			return err
		}
		t.remote = m.Totals
	}
	if len(t.remote.Streams) != t.opt.dataStreams() {
		return fmt.Errorf("the %s's totals are for another number of streams", t.control.peer)
	}
	if t.opt.Datagrams && t.remote.Host == nil {
		return fmt.Errorf("the %s's totals are not those of datagrams", t.control.peer)
	}
	if t.remote.Stopped {
		return t.onMessage(message{Stop: true})
	}
	return nil
}

// end closes the connections and completes the report. A failure is what
// broke the test off; one that was only stopped has none.
func (t *test) end(ctx context.Context, failure error) error {
	if failure != nil && ctx.Err() != nil && t.origin.IsZero() {
		failure = t.interrupted()
	}
	t.closeTester()
	if t.control != nil {
		t.control.close(failure)
	}
	for _, s := range t.conns {
		if s != nil {
			_ = s.conn.Abort() // after a good test both ends have all they need
		}
	}
	err := cmp.Or(failure, t.stopped)
	if err != nil {
		t.report.Error, t.report.XDPUDT.Verified = err.Error(), false
	}
	if t.watch.Observer != nil {
		t.watch.Observer.Ended(t.report)
	}
	return err
}
