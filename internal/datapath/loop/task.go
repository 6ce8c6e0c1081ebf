package loop

import (
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/mpsc"
	"github.com/xdpudt/xdpudt/internal/udt/host"
)

// Runner is the work behind a Task.
type Runner interface {
	// Run sends what is due through p. It must not block.
	Run(now time.Duration, p *Port) Result
}

// Result is what a Runner has left to do.
type Result struct {
	// Next is when it next has work, or math.MaxInt64 for never.
	Next time.Duration
	// UnsentPackets wait for a later run.
	UnsentPackets int
	// MoveTo, if set, is the port to run on from now on, starting at once.
	MoveTo *Port
}

// Task is a connection's place on the loop of the port that it sends through.
// Its methods are safe for concurrent use.
type Task struct {
	runner Runner
	port   atomic.Pointer[Port] // changed only by the loop that it leaves
	woken  atomic.Bool          // while node is in a loop's queue
	node   mpsc.Node[*Task]

	// The rest belongs to the owner of the port's loop.
	timer       int // its place in the timer heap
	ready, bulk bool
	sender      host.Sender
}

// Init binds t to a port. It is not run until woken.
func (t *Task) Init(r Runner, p *Port) {
	t.runner = r
	t.node.Value = t
	t.timer = noTimer
	t.port.Store(p)
}

// Port returns the port that t sends through now.
func (t *Task) Port() *Port { return t.port.Load() }

// Wake has t run in its loop's next iteration, or as soon after as its turn comes.
func (t *Task) Wake() {
	if t.woken.CompareAndSwap(false, true) {
		l := t.Port().loop
		l.woken.Push(&t.node)
		l.notify()
	}
}

// WakeBy has t run by a given time. It is for a Handler, which passes its own port.
func (t *Task) WakeBy(from *Port, at time.Duration) {
	if l := from.loop; t.Port().loop == l {
		l.tasks.runBy(t, at)
	} else {
		t.Wake()
	}
}

func (l *Loop) takeWoken(t *Task) {
	t.woken.Store(false)
	if t.Port().loop == l {
		l.tasks.runBy(t, 0)
	} else {
		t.Wake() // it has moved meanwhile
	}
}

// call is a Runner that runs once.
type call func()

func (f call) Run(time.Duration, *Port) Result {
	f()
	return Result{Next: never}
}

// do has the owner of p's loop call f, and waits for that.
func (p *Port) do(f func()) {
	done := make(chan struct{})
	var t Task
	t.Init(call(func() {
		f()
		close(done)
	}), p)
	t.RunNow()
	<-done
}
