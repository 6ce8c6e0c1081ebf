package xdpudt

import (
	"net"
	"os"
	"sync"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/loop"
)

// waiter is where a connection's reader, or its writer, sleeps. Its methods
// need the lock of its Cond.
type waiter struct {
	sync.Cond
	attendant loop.Attendant
	waiting   bool
	// enlisted takes the place of waiting once a loop has promised to wake the caller.
	enlisted bool
	relay    *loop.Relay // for the caller to pass on
	expired  bool
	// deadline is on the monotonic clock, so a step of the wall clock does not move it.
	deadline time.Time
	timer    *time.Timer
	closed   bool

	// One caller at a time is busy, and may copy without the lock. The others
	// queue, and each is handed the place in turn.
	queue        sync.Cond
	queued       int
	busy, handed bool
}

func (w *waiter) init(l sync.Locker) { w.L, w.queue.L = l, l }

// interruption returns why a caller must stop regardless of the peer, or nil.
func (w *waiter) interruption() error {
	switch {
	case w.closed:
		return net.ErrClosed
	case w.expired:
		return os.ErrDeadlineExceeded
	default:
		return nil
	}
}

// enter waits for the callers ahead. Unless it fails, the caller must leave.
func (w *waiter) enter() error {
	if !w.busy {
		w.busy = true
		return nil
	}
	w.queued++
	defer func() { w.queued-- }()
	for {
		if err := w.interruption(); err != nil {
			return err
		}
		if w.queue.Wait(); w.handed {
			w.handed = false
			return nil
		}
	}
}

func (w *waiter) leave() {
	if w.busy = w.queued > 0; w.busy {
		w.handed = true
		w.queue.Signal()
	}
}

func (w *waiter) interrupt() {
	w.wake()
	w.queue.Broadcast()
}

func (w *waiter) close() {
	w.setDeadline(time.Time{})
	w.closed = true
	w.interrupt()
}

func (w *waiter) wait() {
	w.waiting = true
	w.Wait()
	w.resumed()
}

func (w *waiter) enlist(p *loop.Port) {
	w.waiting, w.enlisted = false, true
	p.Enlist(w)
}

// Resume implements loop.Reader, and takes the lock itself.
func (w *waiter) Resume(relay *loop.Relay) bool {
	w.L.Lock()
	defer w.L.Unlock()
	if !w.enlisted {
		return false
	}
	w.enlisted, w.relay = false, relay
	w.wake()
	return true
}

// resumed ends every wait.
func (w *waiter) resumed() {
	w.waiting, w.enlisted = false, false
	if relay := w.relay; relay != nil {
		w.relay = nil
		w.L.Unlock()
		defer w.L.Lock()
		relay.Pass()
	}
}

func (w *waiter) wake() {
	w.waiting = false
	w.Signal()
	w.attendant.Call()
}

// attend is a wait that may end early, spent serving the connection's link.
func (w *waiter) attend(task *loop.Task) {
	w.waiting = true
	w.attendant.Expect()
	w.L.Unlock()
	w.attendant.Attend(task)
	w.L.Lock()
	w.resumed()
}

func (w *waiter) setDeadline(t time.Time) {
	if w.timer != nil {
		w.timer.Stop()
	}
	w.deadline, w.expired = time.Time{}, false
	if t.IsZero() {
		return
	}
	left := time.Until(t)
	if w.expired = left <= 0; w.expired {
		w.interrupt()
		return
	}
	w.deadline = time.Now().Add(left)
	if w.timer == nil {
		w.timer = time.AfterFunc(left, w.expire)
	} else {
		w.timer.Reset(left)
	}
}

// expire checks the deadline again, since it may have moved while the timer fired.
func (w *waiter) expire() {
	w.L.Lock()
	defer w.L.Unlock()
	if !w.deadline.IsZero() && time.Until(w.deadline) <= 0 {
		w.expired = true
		w.interrupt()
	}
}

// SetDeadline sets both the read and the write deadline.
func (c *Conn) SetDeadline(t time.Time) error { return c.setDeadlines(t, &c.reader, &c.writer) }

// SetReadDeadline makes reads fail with os.ErrDeadlineExceeded from t on, also
// one that is waiting. The zero time means never. The connection stays usable.
func (c *Conn) SetReadDeadline(t time.Time) error { return c.setDeadlines(t, &c.reader) }

// SetWriteDeadline is SetReadDeadline for writes. It does not limit the
// delivery of what a Write has accepted.
func (c *Conn) SetWriteDeadline(t time.Time) error { return c.setDeadlines(t, &c.writer) }

func (c *Conn) setDeadlines(t time.Time, waiters ...*waiter) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return c.opError("set", net.ErrClosed)
	}
	for _, w := range waiters {
		w.setDeadline(t)
	}
	return nil
}
