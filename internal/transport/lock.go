package transport

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/loop"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

// To put a thread to sleep and wake it takes longer than either side holds a
// connection's lock, so each first retries for about as long as the other holds it.
const (
	callerHoldTime = 2 * time.Microsecond
	loopHoldTime   = 20 * time.Microsecond // for one burst
)

// connLock guards a connection. Callers wait for it. A loop does not: it goes on
// to other connections, and Unlock wakes the task.
type connLock struct {
	mu     sync.Mutex
	missed atomic.Bool // by a loop
	task   *loop.Task
}

func (l *connLock) tryFor(limit time.Duration) bool {
	if l.mu.TryLock() {
		return true
	}
	for until := mono.Now() + limit; mono.Now() < until; {
		if l.mu.TryLock() {
			return true
		}
	}
	return false
}

// Lock is for callers.
func (l *connLock) Lock() {
	if !l.tryFor(loopHoldTime) {
		l.mu.Lock()
	}
}

// tryLock is for loops.
func (l *connLock) tryLock() bool {
	if l.tryFor(callerHoldTime) {
		return true
	}
	l.missed.Store(true)
	return l.mu.TryLock() // the holder may have left before it could see that
}

// Unlock is for both.
func (l *connLock) Unlock() {
	l.mu.Unlock()
	if l.missed.Load() && l.missed.Swap(false) {
		l.task.Wake()
	}
}
