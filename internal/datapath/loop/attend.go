package loop

import (
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

const (
	// attendAfter waits in a row by one reader, with none by another between
	// them, show a conversation. Changing readers costs more than it saves.
	attendAfter = 4
	// calmAfter the last bulk traffic, readers may attend again.
	calmAfter = 20 * time.Millisecond
)

// Attendant lets a reader wait for its link in the place of a sleeping loop.
// The packet then wakes the goroutine that wants it, as with a kernel socket.
// Otherwise it wakes the loop, which has to wake a second thread for the
// reader, and that doubles a round trip. The loop keeps its timers and its
// other links meanwhile. The zero Attendant is ready.
type Attendant struct {
	called atomic.Bool
	at     atomic.Pointer[lookout]
}

// Expect forgets earlier calls. It needs the lock that Call is made under.
func (a *Attendant) Expect() { a.called.Store(false) }

// Call ends the current or the next Attend.
func (a *Attendant) Call() {
	a.called.Store(true)
	if k := a.at.Load(); k != nil {
		k.interrupt()
	}
}

// attendance is a loop's side of that, under its lock.
type attendance struct {
	lookout *lookout // made when first needed
	serve   func(uintptr) bool
	facing  *Port // in the lookout's set

	current *Attendant // waiting at facing
	last    *Attendant
	streak  int
}

// Attend serves t's link until Call. It may return sooner, or at once, if the
// loop does that better. It must not be called in a turn.
func (a *Attendant) Attend(t *Task) {
	p := t.Port()
	l := p.loop
	if !l.mu.TryLock() {
		return
	}
	admitted := l.admit(a, p)
	l.mu.Unlock()
	if !admitted {
		return
	}
	k := l.attendance.lookout
	k.resume()
	a.at.Store(k)
	k.wait(l.attendance.serve)
	a.at.Store(nil)

	l.mu.Lock()
	defer l.mu.Unlock()
	l.attendance.current, p.attended = nil, false
	if !p.active {
		l.watch(p)
	}
}

// admit takes p from the loop's poller for a, if that is worth it.
func (l *Loop) admit(a *Attendant, p *Port) bool {
	at := &l.attendance
	if at.current != nil {
		return false
	}
	if at.last != a {
		at.last, at.streak = a, 0
	}
	at.streak = min(at.streak+1, attendAfter)
	if at.streak < attendAfter || l.options.Pin || l.closing || p.active || p.failed || !l.traffic.calm(mono.Now()) {
		return false
	}
	if at.lookout == nil {
		if at.lookout, at.serve = newLookout(), l.serveAttendant; at.lookout == nil {
			return false
		}
	}
	if at.facing != p {
		if l.faceAway(); at.lookout.add(p.fd) != nil {
			return false
		}
		at.facing = p
	}
	l.poller.disarm(p.fd)
	at.current, p.attended = a, true
	return true
}

// faceAway empties the lookout's set, where each packet wakes a thread.
func (l *Loop) faceAway() {
	if at := &l.attendance; at.facing != nil {
		at.lookout.remove(at.facing.fd)
		at.facing = nil
		at.lookout.interrupt()
	}
}

// serveAttendant takes a turn for the attended link, and reports whether the wait is over.
func (l *Loop) serveAttendant(uintptr) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	defer crashOnPanic()
	a, p := l.attendance.current, l.attendance.facing
	if p == nil || a.called.Load() {
		return true
	}
	more := l.read(p)
	now := mono.Now()
	l.runDue(now)
	l.wakeInTime(now)
	if !l.traffic.calm(now) {
		l.faceAway()
		return true
	}
	return more || p.failed || a.called.Load()
}
