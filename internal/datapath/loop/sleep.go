package loop

import (
	"slices"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

// prepareSleep sets up the wait until wake, or reports false if the loop is
// to go round again.
func (l *Loop) prepareSleep(now, wake time.Duration, driven bool) bool {
	if l.options.Spin {
		return now < time.Duration(l.polledAt.Load())+relief && l.setSleeping(true)
	}
	// The turn took time, perhaps all there was.
	if now = mono.Now(); wake <= now || !l.setSleeping(true) {
		return false
	}
	if driven {
		l.active = slices.DeleteFunc(l.active, func(p *Port) bool { return p != l.driving.port && !p.midway && l.watch(p) })
	} else if nap := l.traffic.nap(now); nap > 0 {
		wake = min(wake, now+nap)
		for _, p := range l.active {
			l.mute(p)
		}
	} else {
		l.active = slices.DeleteFunc(l.active, l.watch)
	}
	l.sleepUntil = wake
	l.poller.wakeBy(now, wake)
	return true
}

// sleep appends the descriptors that ended it.
func (l *Loop) sleep(ready []int32) []int32 {
	defer l.setSleeping(false)
	if !l.options.Spin {
		return l.poller.wait(ready, l.options.Pin)
	}
	l.rest.Reset(relief)
	select {
	case <-l.rest.C:
	case <-l.resume:
	}
	return ready
}

// wake ends the current or the next sleep.
func (l *Loop) wake() {
	if !l.options.Spin {
		l.poller.wake()
		return
	}
	select {
	case l.resume <- struct{}{}:
	default:
	}
}

// setSleeping reports whether the loop may sleep: nothing is posted.
func (l *Loop) setSleeping(sleeping bool) bool {
	l.inbox.Lock()
	defer l.inbox.Unlock()
	l.inbox.sleeping = sleeping && len(l.inbox.tasks) == 0
	return l.inbox.sleeping
}

// Spins reports whether Poll may be called. It would take a sleeping loop's wake-ups.
func (l *Loop) Spins() bool { return l.options.Spin }

// Poll takes a turn for a spinning loop on the caller's goroutine, unless one
// is under way. The loop's own goroutine rests while readers do this.
func (l *Loop) Poll() {
	defer crashOnPanic()
	if l.mu.TryLock() {
		if !l.closing {
			now, _ := l.turn(true)
			l.wakeReaders()
			l.polledAt.Store(int64(now))
		}
		l.mu.Unlock()
	} else {
		l.polledAt.Store(int64(mono.Now()))
	}
}

// Relieve ends a reader's polling, so that the loop's goroutine takes over at once.
func (l *Loop) Relieve() {
	l.polledAt.Store(0)
	l.post(nil)
}
