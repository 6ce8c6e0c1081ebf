// Package loop drives links and the connections on them. It knows nothing of
// UDT: it reads batches, runs tasks when they are due, and sleeps.
//
// A loop is a lock with a goroutine attached. Whoever holds the lock may take a
// turn, so a small write can leave on the writer's own goroutine, and a
// spinning reader can fetch its own packets.
package loop

import (
	"fmt"
	"math"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

const (
	never = time.Duration(math.MaxInt64)
	// batchPackets are read from a link at once, and sent between two reads.
	batchPackets = 64
	// readsPerTurn keeps a flood from starving the timers.
	readsPerTurn = 4
	// retryFull is the pause before a full link is tried again.
	retryFull = 100 * time.Microsecond
	// relief is how long a spinning loop rests after a reader has polled for it.
	relief = time.Millisecond
)

// Options say how a loop waits.
type Options struct {
	// Spin polls instead of sleeping.
	Spin bool
	// Pin ties the loop to CPU.
	Pin bool
	CPU int
}

// Loop serves any number of links and tasks on one goroutine.
type Loop struct {
	options Options
	poller  *poller
	stopped chan struct{}

	mu         sync.Mutex // held for a turn
	ports      map[int32]*Port
	active     []*Port // to be read in the next turn
	dirty      []*Port // with datagrams to flush
	tasks      agenda
	batch      [batchPackets]link.Packet
	ready      []int32 // descriptors from the poller
	taken      []*Task
	traffic    traffic
	crowd      crowd
	attendance attendance
	readers    []Reader // enlisted in this turn
	lingering  lingering
	scarcity   scarcity
	stream     stream
	driving    driving
	closing    bool
	roused     bool // by the stand-in, since the goroutine's last turn
	// sleepUntil is when the next turn is due, or zero if the loop is not going to sleep.
	sleepUntil time.Duration

	relay   Relay
	written atomic.Bool // a small write has been made

	inbox struct {
		sync.Mutex
		tasks    []*Task
		sleeping bool
	}
	// A spinning loop never waits on its poller, whose events a reader may take.
	polledAt atomic.Int64 // when a reader last took a turn
	resume   chan struct{}
	rest     *time.Timer
}

// New starts a loop.
func New(options Options) (*Loop, error) {
	p, err := newPoller()
	if err != nil {
		return nil, fmt.Errorf("start an event loop: %w (raise ulimit -n if descriptors ran out)", err)
	}
	l := &Loop{options: options, poller: p, stopped: make(chan struct{}), ports: map[int32]*Port{}}
	l.relay.done = make(chan struct{}, 1)
	if options.Spin {
		l.resume, l.rest = make(chan struct{}, 1), time.NewTimer(relief)
	}
	started := make(chan error)
	go func() {
		defer close(l.stopped)
		defer p.close()
		var err error
		if options.Pin {
			runtime.LockOSThread() // never undone, so the pinned thread ends with the loop
			err = pin(options.CPU)
		}
		if started <- err; err == nil {
			l.run()
		}
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	l.enrol()
	return l, nil
}

// Close stops the loop, whose ports must have been removed.
func (l *Loop) Close() {
	l.withdraw()
	l.mu.Lock()
	l.closing = true
	l.wake()
	k, a := l.attendance.lookout, l.driving.alarm
	l.mu.Unlock()
	if k != nil {
		k.close()
	}
	if a != nil {
		a.close()
	}
	<-l.stopped
}

// pause is what the loop's goroutine does between two turns.
type pause uint8

const (
	noPause pause = iota
	yieldPause
	relayPause
	sleepPause
)

func (l *Loop) run() {
	var ready []int32
	var now, wake time.Duration
	for next := noPause; ; {
		l.mu.Lock()
		if l.closing {
			l.mu.Unlock()
			return
		}
		if next == yieldPause || next == sleepPause {
			l.resumed(now, mono.Now())
		}
		l.roused = false
		l.activate(ready)
		now, wake = l.turn(len(ready) == 0)
		l.sleepUntil, ready = 0, ready[:0]
		next = l.preparePause(now, wake, next)
		l.mu.Unlock()

		switch next {
		case noPause:
		case yieldPause:
			runtime.Gosched()
		case relayPause:
			l.relay.run()
		case sleepPause:
			ready = l.sleep(ready)
		}
	}
}

// preparePause ends a turn that followed the last pause.
func (l *Loop) preparePause(now, wake time.Duration, last pause) pause {
	driven := l.standsBy(now)
	if driven {
		wake = l.driving.until
	}
	answered := last == relayPause && l.attendance.current == nil && l.takeWritten()
	if answered {
		l.traffic.answered()
	}
	if l.prepareRelay() {
		l.lingering.paid()
		return relayPause
	}
	if answered {
		l.lingering.begin(mono.Now())
	}
	polls := l.lingering.goesOn(now) || l.scarcity.on() && l.traffic.flows(now)
	idle := wake > now && (!polls || driven)
	switch {
	case idle && l.prepareSleep(now, wake, driven):
		return sleepPause
	case l.traffic.yieldDue(now, l.yieldInterval(idle)):
		return yieldPause
	default:
		return noPause
	}
}

// yieldInterval is how often a loop that does not sleep lets others run.
func (l *Loop) yieldInterval(idle bool) time.Duration {
	switch {
	case l.scarcity.on():
		return yieldEvery
	case idle:
		return napTime
	case l.traffic.onlyP || l.crowd.burst > 0:
		return yieldPressed
	default:
		return yieldEvery
	}
}

// crashOnPanic is deferred by a caller who takes a turn, so that a panic ends
// the process as it would on the loop's goroutine. The turn leaves locks held:
// unwinding or recovering, as net/http does, would hang the loop in silence.
func crashOnPanic() {
	if cause := recover(); cause != nil {
		report := fmt.Sprintf("%v\n\n%s", cause, debug.Stack())
		go func() { panic(report) }()
		select {}
	}
}

// turn does what is due. It returns the time, and when there is more to do.
func (l *Loop) turn(poll bool) (now, wake time.Duration) {
	if poll {
		l.pollLinks()
	}
	return l.serve(readsPerTurn)
}

// serve is a turn that reads up to so many batches from each active link.
func (l *Loop) serve(batches int) (now, wake time.Duration) {
	more := l.receive(batches)
	now = mono.Now()
	l.takePosted(now)
	l.runDue(now)
	if !l.traffic.calm(now) {
		l.faceAway()
	}
	wake = min(l.flush(now), l.tasks.next())
	if more {
		wake = now
	}
	return now, wake
}

// runDue runs tasks until a batch of each class has been sent, so that reading
// gets its turn.
func (l *Loop) runDue(now time.Duration) {
	for _, h := range [...]*taskHeap{&l.tasks.light, &l.tasks.heavy} {
		for work := 0; work < batchPackets && h.next() <= now; {
			limit := 0
			if l.tasks.contended(now) {
				limit = batchPackets
			}
			work += max(1, l.runTask(now, (*h)[0].task, limit))
		}
	}
}

// runTask returns the number of datagrams sent.
func (l *Loop) runTask(now time.Duration, t *Task, limit int) int {
	p := t.port.Load()
	p.sent, p.full, p.waiting, p.paced = 0, false, 0, false
	wake := t.runner.Turn(now, p, limit)
	if p.full {
		wake = max(wake, now+retryFull)
	}
	l.tasks.weigh(t, p.sent+p.waiting)
	// A task that is ready again queues behind those that have been waiting.
	l.tasks.set(t, max(wake, now))
	l.traffic.sent(now, p.sent)
	if p.paced {
		l.traffic.pacedAt = wake
	}
	if p.sent >= BurstPackets {
		l.stream.burst(now, t, Sending)
	}
	l.crowd.note(now, &t.tally, p.sent)
	if p.sent > 0 && !p.dirty {
		p.dirty = true
		l.dirty = append(l.dirty, p)
	}
	return p.sent
}

// flush returns when it must be called again.
func (l *Loop) flush(now time.Duration) time.Duration {
	l.dirty = slices.DeleteFunc(l.dirty, func(p *Port) bool {
		p.dirty = p.flush()
		return !p.dirty
	})
	if len(l.dirty) > 0 {
		return now + retryFull
	}
	return never
}
