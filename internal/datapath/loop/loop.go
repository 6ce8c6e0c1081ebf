// Package loop drives links and the connections on them. It knows nothing of UDT.
//
// One goroutine owns each loop and repeats one iteration: receive, run the
// tasks that are due, flush. This file has that iteration, and sleep.go and
// busypoll.go what happens between two. Other goroutines only wake tasks, which
// takes no lock. The one exception is in borrow.go.
package loop

import (
	"fmt"
	"math"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/datapath/mpsc"
	"github.com/xdpudt/xdpudt/internal/udt/host"
)

const (
	never = time.Duration(math.MaxInt64)
	// BulkPackets or more at once are bulk traffic. Fewer are a request, an answer or an ACK.
	BulkPackets = 8
	// batchPackets are read from a link at once, and sent by a task while others wait.
	batchPackets = 64
	// sendBudget is what each class of task may send between two reads. It fills three GSO sends.
	sendBudget = 2 * batchPackets
	// maxBatches from one link in an iteration keep a flood from starving the rest.
	maxBatches = 4
	// retryFull is the pause before a full link is tried again.
	retryFull = 100 * time.Microsecond
)

// The bits of Loop.state. A loop that has neither is asleep.
const (
	owned    = 1 << iota // a goroutine is running the loop
	notified             // work has come since the last iteration began
)

// Options say how a loop waits.
type Options struct {
	// Spin polls instead of sleeping.
	Spin bool
	// Pin ties the loop to CPU.
	Pin bool
	CPU int
}

// Loop serves any number of links and tasks.
type Loop struct {
	options Options
	poller  *poller
	stopped chan struct{}

	state      atomic.Int32
	woken      mpsc.Queue[*Task]
	closing    atomic.Bool
	shortWrite atomic.Bool // since the last iteration began

	// The rest belongs to the owner.
	ports      map[int32]*Port // by descriptor
	readable   []*Port
	unflushed  []*Port
	afterFlush []func()
	tasks      scheduler
	senders    host.Senders
	batch      [batchPackets]link.Packet
	polledAt   time.Duration // when the links were last looked at
	readers    int           // woken in this iteration
	sleep      sleepState
	polling    busyPolling
}

// New starts a loop.
func New(options Options) (*Loop, error) {
	p, err := newPoller()
	if err != nil {
		return nil, fmt.Errorf("start an event loop: %w (raise ulimit -n if descriptors ran out)", err)
	}
	l := &Loop{options: options, poller: p, stopped: make(chan struct{}), ports: map[int32]*Port{}}
	l.state.Store(owned)
	started := make(chan error)
	go func() {
		defer close(l.stopped)
		defer p.close()
		var err error
		if options.Pin {
			runtime.LockOSThread() // never undone, so the pinned thread ends with the loop
			err = pin(options.CPU)
		}
		started <- err
		if err == nil {
			l.run()
		}
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	return l, nil
}

// Close stops the loop, whose ports must have been removed.
func (l *Loop) Close() {
	l.closing.Store(true)
	l.notify()
	<-l.stopped
}

// notify has the loop begin another iteration.
func (l *Loop) notify() {
	if l.state.Or(notified) == 0 {
		l.poller.wake()
	}
}

func (l *Loop) run() {
	for {
		next := l.iterate()
		if l.readers == 0 && !l.polling.hasSoleReader() && mono.Now() < l.polling.until {
			next = l.busyPoll(l.polling.until)
		}
		if l.closing.Load() {
			return
		}
		l.pause(next)
	}
}

// iterate returns when there is next work to do.
func (l *Loop) iterate() time.Duration {
	l.state.Store(owned)
	l.readers = 0
	l.receive()
	now := mono.Now()
	shortWrite := l.shortWrite.Swap(false)
	l.woken.Drain(l.takeWoken)
	l.transmit(now)
	next := l.flush(now)
	if shortWrite {
		l.noteShortWrite()
	}
	return next
}

// receive hands what has arrived to the ports' handlers.
func (l *Loop) receive() {
	l.polledAt = mono.Now()
	for _, fd := range l.poller.readable() {
		if p := l.ports[fd]; !p.backlogged {
			l.readable = append(l.readable, p)
		}
	}
	l.readable = slices.DeleteFunc(l.readable, func(p *Port) bool {
		p.backlogged = l.read(p)
		return !p.backlogged
	})
}

// read reports whether the link may hold more.
func (l *Loop) read(p *Port) (more bool) {
	for range maxBatches {
		if p.closed {
			return false
		}
		n, err := p.link.Recv(l.batch[:])
		if err != nil {
			p.fail(err)
		}
		if n == 0 {
			return false
		}
		now := mono.Now()
		p.lastStamp = l.batch[n-1].Stamp
		l.sleep.countReceived(now, n)
		p.handler.Handle(now, p, l.batch[:n])
	}
	return true
}

// transmit runs the tasks that are due, until each class has spent its budget.
func (l *Loop) transmit(now time.Duration) {
	l.tasks.advance(now)
	for class := range l.tasks.ready {
		queue := &l.tasks.ready[class]
		for budget := sendBudget; budget > 0 && queue.Len() > 0; {
			t := queue.Pop()
			t.ready = false
			budget -= max(l.runTask(now, t), 1)
		}
	}
}

// runTask returns the number of datagrams sent.
func (l *Loop) runTask(now time.Duration, t *Task) int {
	p := t.Port()
	p.sent, p.full = 0, false
	result := t.runner.Run(now, p)
	l.senders.Count(now, &t.sender, p.sent)
	if p.sent > 0 && !p.unflushed {
		p.unflushed = true
		l.unflushed = append(l.unflushed, p)
	}
	if result.MoveTo != nil {
		t.port.Store(result.MoveTo)
		t.Wake()
		return p.sent
	}
	if p.full {
		result.Next = max(result.Next, now+retryFull)
	}
	t.bulk = p.sent+result.UnsentPackets >= BulkPackets || result.Next <= now
	l.tasks.runBy(t, result.Next)
	return p.sent
}

// flush hands what was sent to the kernel, and returns when there is next work to do.
func (l *Loop) flush(now time.Duration) time.Duration {
	l.unflushed = slices.DeleteFunc(l.unflushed, func(p *Port) bool {
		p.unflushed = p.flush()
		return !p.unflushed
	})
	for _, f := range l.afterFlush {
		f()
	}
	l.afterFlush = nil
	switch {
	case len(l.readable) > 0:
		return now
	case len(l.unflushed) > 0:
		return min(now+retryFull, l.tasks.next())
	default:
		return l.tasks.next()
	}
}
