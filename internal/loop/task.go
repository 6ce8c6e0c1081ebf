package loop

import (
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt/internal/mono"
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
	index int // in the heap, or -1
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
	} else if t.index < 0 || at < t.at {
		l.schedule(t, at)
	}
}

// Run runs t on the caller's goroutine if its loop is between turns, which
// saves waking a thread. Otherwise it is Wake. It must not be called in a turn.
func (t *Task) Run() {
	l := t.Port().loop
	if !l.mu.TryLock() {
		t.Wake()
		return
	}
	defer l.mu.Unlock()
	if t.Port().loop != l || l.closing {
		t.Wake()
		return
	}
	now := mono.Now()
	l.runTask(now, t, 0)
	l.wakeInTime(now)
}

// wakeInTime ends a turn that a caller took, which may have left work for
// before the loop means to wake.
func (l *Loop) wakeInTime(now time.Duration) {
	if wake := min(l.flush(now), l.tasks.next()); wake < l.sleepUntil {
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

func (l *Loop) takePosted() {
	l.inbox.Lock()
	l.taken, l.inbox.tasks = l.inbox.tasks, l.taken[:0]
	l.inbox.Unlock()
	for _, t := range l.taken {
		t.posted.Store(false)
		if t.Port().loop != l {
			t.Wake() // posted while it was moving
		} else if to := t.moveTo.Swap(nil); to != nil {
			l.schedule(t, never)
			t.port.Store(to)
			t.Wake()
		} else {
			l.schedule(t, 0)
		}
	}
	clear(l.taken)
}

// taskHeap has the earliest task first.
type taskHeap []*Task

func (h taskHeap) next() time.Duration {
	if len(h) == 0 {
		return never
	}
	return h[0].at
}

func (h taskHeap) secondIsDue(now time.Duration) bool {
	return len(h) > 1 && h[1].at <= now || len(h) > 2 && h[2].at <= now
}

func (h taskHeap) Len() int           { return len(h) }
func (h taskHeap) Less(i, j int) bool { return h[i].at < h[j].at }

func (h taskHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *taskHeap) Push(x any) {
	t := x.(*Task)
	t.index = len(*h)
	*h = append(*h, t)
}

func (h *taskHeap) Pop() any {
	last := len(*h) - 1
	t := (*h)[last]
	(*h)[last], t.index = nil, -1
	*h = (*h)[:last]
	return t
}
