package loop

import (
	"runtime"
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

// The writer or the reader of a loop's one stream may drive it: it takes the
// turns itself, while the loop's goroutine stands by. Each byte then stays in one
// core's cache from Write to the link, or from the link to Read, and no thread is woken.

const (
	// A driver that has left without a word is missed after this share of its stream's age.
	standByShare = 16
	// mostSlack is how far a driver may fall behind spending two thirds of its time
	// in turns. One with more work of its own is faster with the loop beside it,
	// and may try again after driveBan.
	mostSlack, driveBan = 2 * time.Millisecond, 100 * time.Millisecond
)

type driving struct {
	// These need no lock.
	driver [2]atomic.Pointer[Task] // by role
	wanted atomic.Bool             // the lock, by one who would drive

	port         *Port
	until        time.Duration // when the loop takes over again
	leftAt, debt time.Duration
	alarm        *alarm // made when first needed
}

// MayDrive reports whether Drive is worth a try.
func (t *Task) MayDrive(role Role) bool {
	l := t.Port().loop
	return l.stream.sole[role].Load() == t && l.options == Options{}
}

// Drives reports whether the loop stands by for t. When that ends, t is woken.
func (t *Task) Drives(role Role) bool { return t.Port().loop.driving.driver[role].Load() == t }

// Release ends that at once.
func (t *Task) Release(role Role) {
	if t.Drives(role) {
		t.Port().loop.driving.dismiss(role)
	}
}

func (d *driving) dismiss(role Role) {
	if t := d.driver[role].Swap(nil); t != nil {
		t.Wake()
	}
}

// Drive takes a turn in the loop's place, and reports whether t may go on. A
// reader naps first if it has caught up with its link. It must not be called in a turn.
func (t *Task) Drive(role Role) (drives bool) {
	p, relayed, yield := t.Port(), false, false
	l, d := p.loop, &p.loop.driving
	if l.seize() {
		began := mono.Now()
		if role == Receiving && t.Drives(role) && l.suits(t, p, role) && !p.link.Backlogged() {
			l.napAsDriver(began)
		}
		if l.suits(t, p, role) {
			if d.port = p; d.driver[role].Swap(t) != t {
				d.leftAt = began
			}
			now := l.turnAsDriver(began, t, role)
			relayed, yield = l.prepareRelay(), l.traffic.yieldDue(now, l.yieldInterval(false))
			drives = t.MayDrive(role)
		}
		l.mu.Unlock()
	}
	if !drives {
		t.Release(role)
	}
	if relayed {
		l.relay.run()
	} else if yield {
		runtime.Gosched()
	}
	return drives
}

// seize waits out one turn for the lock. A longer wait could outlast the caller's deadline.
func (l *Loop) seize() bool {
	if l.mu.TryLock() {
		return true
	}
	l.driving.wanted.Store(true)
	defer l.driving.wanted.Store(false)
	for until := mono.Now() + streamGap; mono.Now() < until; {
		if l.mu.TryLock() {
			return true
		}
	}
	return false
}

func (l *Loop) suits(t *Task, p *Port, role Role) bool {
	d := &l.driving
	if t.Port() != p || l.closing || p.failed || l.attendance.current != nil || !t.MayDrive(role) {
		return false
	}
	if role == Receiving && d.alarm == nil {
		d.alarm = newAlarm()
	}
	return role == Sending || d.alarm != nil
}

// napAsDriver lets go of the lock meanwhile.
func (l *Loop) napAsDriver(now time.Duration) {
	alarm := l.driving.alarm
	l.standBy(now, napTime)
	l.mu.Unlock()
	defer l.mu.Lock()
	alarm.nap()
}

// turnAsDriver returns when it ended.
func (l *Loop) turnAsDriver(began time.Duration, t *Task, role Role) time.Duration {
	defer crashOnPanic()
	d, s := &l.driving, &l.stream
	l.enliven(d.port)
	l.mute(d.port)
	if role == Sending {
		l.tasks.set(t, 0)
	}
	l.serve(1)

	now := mono.Now()
	l.standBy(now, 0)
	l.charge(now, began-d.leftAt, now-began)
	d.leftAt = now
	if now < s.bannedUntil || now-s.last > streamGap || d.port.dirty {
		s.interrupt()
	}
	return now
}

// charge books a driver's time away from the loop, and at it.
func (l *Loop) charge(now, away, present time.Duration) {
	d := &l.driving
	away = min(away, mostSlack/4) // one long absence may be a preemption
	if d.debt = max(d.debt+away-present/2, 0); d.debt > mostSlack {
		d.debt, l.stream.bannedUntil = 0, now+driveBan
	}
}

// standBy moves the loop's timer on, though not at each turn.
func (l *Loop) standBy(now, extra time.Duration) {
	d := &l.driving
	if wait := max(l.stream.age/standByShare, 2*napTime); d.until < now+extra+wait/2 {
		d.until = now + extra + wait
		l.sleepUntil = d.until
		l.poller.wakeAt(now, d.until)
	}
}

// standsBy ends a turn of the loop's goroutine, and reports whether a driver
// will take the next ones, up to driving.until.
func (l *Loop) standsBy(now time.Duration) bool {
	d := &l.driving
	if d.wanted.Load() {
		d.until = max(d.until, now+napTime)
		return true
	}
	if d.driver[l.stream.role].Load() != nil {
		if now < d.until {
			return true
		}
		l.charge(now, now-d.leftAt, 0)
	}
	d.dismiss(Sending)
	d.dismiss(Receiving)
	d.until = 0
	return false
}
