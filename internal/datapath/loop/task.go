package loop

import (
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

// Runner is the work behind a Task.
type Runner interface {
	// Turn sends what is due through p, about limit packets at most if that
	// is positive. It returns when it next has work, or math.MaxInt64 for never.
	Turn(now time.Duration, p *Port, limit int) (wake time.Duration)
}

// Task is a connection's timer on the loop of the port that it sends through.
// Its methods are safe for concurrent use.
type Task struct {
	runner Runner
	port   atomic.Pointer[Port] // changed only by the loop that it leaves
	moveTo atomic.Pointer[Port]
	posted atomic.Bool

	// These belong to the lock of the port's loop.
	at    time.Duration
	index int // in its heap, or -1
	heavy bool
	tally tally
}

// Init binds t to a port. It is not run until woken.
func (t *Task) Init(r Runner, p *Port) {
	t.runner, t.index = r, -1
	t.port.Store(p)
}

// Port returns the port that t sends through now.
func (t *Task) Port() *Port { return t.port.Load() }

// Wake has t run soon, ahead of the tasks that are merely busy.
func (t *Task) Wake() {
	if t.posted.CompareAndSwap(false, true) {
		t.Port().loop.post(t)
	}
}

// WakeBy has t run by a given time. It is for a Handler, which passes its own port.
func (t *Task) WakeBy(from *Port, at time.Duration) {
	if l := from.loop; t.Port().loop != l {
		t.Wake()
	} else {
		l.tasks.hasten(t, at)
	}
}

// Run runs t on the caller's goroutine, which saves waking a thread. If its loop
// is in a turn or about to take one, it is Wake. It must not be called in a turn.
func (t *Task) Run() {
	l := t.Port().loop
	if !l.written.Load() {
		l.written.Store(true)
	}
	if l.relay.running() || !l.mu.TryLock() {
		t.Wake()
		return
	}
	t.runAndUnlock(l)
}

// RunWithin is Run that waits for a turn that is under way, so that t's packets
// have left when it returns. It waits no longer than limit, and so may be called anywhere.
func (t *Task) RunWithin(limit time.Duration) {
	l := t.Port().loop
	if l.mu.TryLock() {
		t.runAndUnlock(l)
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		l.mu.Lock()
		t.runAndUnlock(l)
	}()
	select {
	case <-done:
	case <-time.After(limit):
	}
}

func (t *Task) runAndUnlock(l *Loop) {
	defer l.mu.Unlock()
	defer crashOnPanic()
	if t.Port().loop != l || l.closing {
		t.Wake()
		return
	}
	now := mono.Now()
	l.traffic.answered()
	l.runTask(now, t, 0)
	l.wakeInTime(now)
}

// wakeInTime ends a turn that a caller took, which may have left work for
// before the loop means to wake.
func (l *Loop) wakeInTime(now time.Duration) {
	if wake := max(min(l.flush(now), l.tasks.next()), now); wake < l.sleepUntil {
		l.sleepUntil = wake
		l.poller.wakeBy(now, wake)
	}
}

// Settle waits for the turn that is under way, whose packets are then flushed.
func (t *Task) Settle() {
	l := t.Port().loop
	l.mu.Lock()
	defer l.mu.Unlock()
	l.flush(0)
}

// Move asks for t to be served by another port from now on.
func (t *Task) Move(to *Port) {
	t.moveTo.Store(to)
	t.Wake()
}

// post wakes the loop, with a task to run if t is not nil.
func (l *Loop) post(t *Task) {
	l.inbox.Lock()
	defer l.inbox.Unlock()
	if t != nil {
		l.inbox.tasks = append(l.inbox.tasks, t)
	}
	if l.inbox.sleeping {
		l.inbox.sleeping = false
		l.wake()
	}
}

// takePosted puts light tasks ahead of those that are merely due. Heavy ones could starve the others.
func (l *Loop) takePosted(now time.Duration) {
	l.inbox.Lock()
	l.taken, l.inbox.tasks = l.inbox.tasks, l.taken[:0]
	l.inbox.Unlock()
	for _, t := range l.taken {
		t.posted.Store(false)
		if t.Port().loop != l {
			t.Wake() // posted while it was moving
		} else if to := t.moveTo.Swap(nil); to != nil {
			l.tasks.set(t, never)
			t.port.Store(to)
			t.Wake()
		} else if t.heavy {
			l.tasks.hasten(t, now)
		} else {
			l.tasks.hasten(t, now-time.Second)
		}
	}
	clear(l.taken)
}
