package loop

import (
	"fmt"
	"runtime/debug"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

// A caller may borrow a loop that is asleep, which saves waking a thread. A
// writer then sends its own packet, and the loop's sole reader does the busy
// polling for its answer. Nobody ever waits to borrow, and a borrower runs
// nothing but the loop's code until it gives the loop back. If Go preempts it
// meanwhile, the loop pauses just as it would on its own goroutine.

// spinPollTime is how long the sole reader of a spinning loop polls.
const spinPollTime = 500 * time.Microsecond

// borrow returns t's loop if that was asleep, and else nil. The caller must defer giveBack.
func (t *Task) borrow() *Loop {
	l := t.Port().loop
	if !lendable || !l.state.CompareAndSwap(0, owned) {
		return nil
	}
	if t.Port().loop != l { // it has just moved
		l.giveBack()
		return nil
	}
	return l
}

// giveBack also makes a panic end the process, as it would on the loop's own
// goroutine. A caller that recovered, as net/http does, would leave the loop half run.
func (l *Loop) giveBack() {
	if cause := recover(); cause != nil {
		report := fmt.Sprintf("%v\n\n%s", cause, debug.Stack())
		go func() { panic(report) }()
		select {}
	}
	if l.state.And(^owned)&notified != 0 {
		l.poller.wake()
	}
}

// RunNow is Wake for a short write, which leaves on the caller's goroutine if the loop is asleep.
func (t *Task) RunNow() {
	l := t.borrow()
	if l == nil {
		t.Port().loop.shortWrite.Store(true)
		t.Wake()
		return
	}
	defer l.giveBack()
	l.tasks.runBy(t, 0)
	now := mono.Now()
	l.transmit(now)
	if next := l.flush(now); next < l.sleep.until {
		l.sleep.until = next
		l.poller.wakeBy(mono.Now(), next)
	}
	l.noteShortWrite()
}

// Poll is for a reader that is about to wait. It runs the loop for a moment if
// that is asleep, t is its sole reader, and an answer is likely to come soon.
func (t *Task) Poll() {
	l := t.borrow()
	if l == nil {
		return
	}
	defer l.giveBack()
	now, until := mono.Now(), l.polling.until
	if l.options.Spin {
		until = now + spinPollTime
	}
	sole := l.polling.lastReader == t && l.polling.hasSoleReader()
	if now >= until || !sole || l.options.Pin && !l.options.Spin {
		if l.sleep.expectsBorrower {
			l.arm(now, l.sleep.until, false)
		}
		return
	}
	next := l.busyPoll(until)
	// A reader that got its answer soon polls for the next, so the links stay unwatched.
	answered := l.readers > 0
	l.arm(mono.Now(), next, answered && l.polling.hasSoleReader())
	if l.closing.Load() || l.options.Spin && !answered {
		l.notify()
	}
}
