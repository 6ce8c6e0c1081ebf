package loop

import (
	"slices"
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

	current   *Attendant // waiting at port
	port      *Port
	lingering lingering // belongs to current
	last      *Attendant
	streak    int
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
	if !l.linger() && l.face(p) {
		k := l.attendance.lookout
		k.resume()
		a.at.Store(k)
		k.wait(l.attendance.serve)
		a.at.Store(nil)
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	l.attendance.current, l.attendance.port, p.attended = nil, nil, false
	if p.midway && !p.failed {
		l.enliven(p)
		l.wake()
	} else if !p.active {
		l.watch(p)
	}
}

// linger polls the attended link for a moment, and reports whether the wait is over.
func (l *Loop) linger() bool {
	g := &l.attendance.lingering
	if l.takeWritten() {
		g.begin(mono.Now())
	}
	for g.goesOn(mono.Now()) {
		if l.serveAttendant(false) {
			g.paid()
			l.mu.Lock()
			l.faceAway()
			l.mu.Unlock()
			return true
		}
	}
	return false
}

// face puts p in the lookout's set, if it can.
func (l *Loop) face(p *Port) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	at := &l.attendance
	if l.closing || p.failed {
		return false
	}
	if at.lookout == nil {
		if at.lookout = newLookout(); at.lookout == nil {
			return false
		}
		at.serve = func(uintptr) bool { return l.serveAttendant(true) }
	}
	if at.facing != p {
		if l.faceAway(); at.lookout.add(p.fd) != nil {
			return false
		}
		at.facing = p
	}
	return true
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
	if at.streak < attendAfter || l.options.Pin || l.closing || p.midway || p.failed || !l.traffic.calm(mono.Now()) {
		return false
	}
	l.mute(p)
	l.active = slices.DeleteFunc(l.active, func(o *Port) bool { return o == p })
	at.current, at.port, p.attended, p.active = a, p, true, false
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
func (l *Loop) serveAttendant(faced bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	defer crashOnPanic()
	a, p := l.attendance.current, l.attendance.port
	if p.failed || a.called.Load() || faced && l.attendance.facing != p {
		return true
	}
	more := l.read(p, readsPerTurn)
	l.wakeReaders()
	now := mono.Now()
	l.runDue(now)
	l.wakeInTime(now)
	if !l.traffic.calm(now) {
		l.faceAway()
		return true
	}
	return more || p.failed || a.called.Load()
}
