package transport

import (
	"net"
	"os"
	"sync"
	"time"
)

// waiter is where a connection's reader, or its writer, sleeps. Its methods
// need the lock of its Cond.
type waiter struct {
	sync.Cond
	waiting, expired bool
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
		w.queue.Wait()
		if w.handed {
			w.handed = false
			return nil
		}
	}
}

func (w *waiter) leave() {
	w.busy = w.queued > 0
	if w.busy {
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
}

func (w *waiter) wake() {
	w.waiting = false
	w.Signal()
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
	if left <= 0 {
		w.expired = true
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

// SetReadDeadline makes reads fail from t on.
func (c *Conn) SetReadDeadline(t time.Time) error { return c.setDeadlines(t, &c.reader) }

// SetWriteDeadline makes writes fail from t on.
func (c *Conn) SetWriteDeadline(t time.Time) error { return c.setDeadlines(t, &c.writer) }

func (c *Conn) setDeadlines(t time.Time, waiters ...*waiter) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed.Load() {
		return c.opError("set", net.ErrClosed)
	}
	for _, w := range waiters {
		w.setDeadline(t)
	}
	return nil
}
