package loop

import (
	"runtime"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

const (
	// batchDelay is how long a loop leaves its links unread under bulk traffic. At
	// 10 GbE that gathers about one batch.
	batchDelay = 100 * time.Microsecond
	// shortWait is the longest wait that a starved loop polls through, and the
	// longest for which a loop that does not sleep keeps its P.
	shortWait = time.Millisecond
	// timeSlice is most of the time for which Go lets a goroutine keep a P.
	timeSlice = 8 * time.Millisecond
	// A loop is starved while its late wake-ups lead the prompt ones by
	// starvedLead. The lead counts up to maxLead.
	starvedLead, maxLead = 2, 4
)

// sleepState is what decides how a loop waits. Two things change the plain rule,
// which is to sleep until a packet, a timer or a task wakes it.
//
// Bulk traffic is read in batches, as with a NIC's interrupt coalescing, because
// a wake-up costs more than a packet. The arrival stamps keep the delay out of
// every measurement.
//
// CPU starvation means that other goroutines keep every P busy. Any sleep then
// lasts a time slice, however short it was to be, and would leave time for one
// burst. So the loop polls through short waits, and yields once a slice.
type sleepState struct {
	countedFrom time.Duration
	packets     int // received since countedFrom, with no short write between them
	bulkUntil   time.Duration

	began, until    time.Duration // of the last sleep or yield
	expectsBorrower bool
	lead            int
}

func (s *sleepState) countReceived(now time.Duration, packets int) {
	if now-s.countedFrom > 2*batchDelay {
		s.countedFrom, s.packets = now, 0
	}
	s.packets += packets
	if s.packets >= BulkPackets {
		s.bulkUntil = now + batchDelay
	}
}

// resumed follows a sleep or a yield, which an event may have ended before its time.
func (s *sleepState) resumed(now time.Duration) {
	switch late := now - s.until; {
	case late >= timeSlice:
		s.lead = min(s.lead+1, maxLead)
	case now-s.began < timeSlice/2 || late.Abs() < timeSlice/2:
		s.lead = max(s.lead-1, 0)
	}
	s.began = now
}

func (s *sleepState) starved() bool { return s.lead >= starvedLead }

// pause follows an iteration of the loop's own goroutine. It returns when the next is due.
func (l *Loop) pause(next time.Duration) {
	s, now := &l.sleep, mono.Now()
	if l.maySleep(now, next) {
		l.arm(now, next, false)
		if l.state.CompareAndSwap(owned, 0) {
			l.awaitWork()
			s.resumed(mono.Now())
		}
		return
	}
	l.poller.unwatch()
	keepP := shortWait
	if s.starved() {
		keepP = timeSlice
	}
	if l.gathers() || now-s.began >= keepP {
		s.began, s.until = now, now
		runtime.Gosched()
		s.resumed(mono.Now())
	}
}

func (l *Loop) maySleep(now, next time.Duration) bool {
	bulk := now < l.sleep.bulkUntil
	switch {
	case next <= now || l.gathers():
		return false
	case l.options.Spin: // only so that its sole reader can take over
		return lendable && l.readers > 0 && l.polling.hasSoleReader() && !bulk
	case l.sleep.starved():
		return next-now > shortWait && !bulk
	default:
		return true
	}
}

// gathers reports whether to yield to the readers of several connections, so
// that the next iteration flushes their answers together.
func (l *Loop) gathers() bool {
	return l.readers > 0 && !l.polling.hasSoleReader() && !l.sleep.starved() && !l.options.Pin
}

// arm prepares a sleep until the next work is due. If a borrower is expected,
// arrivals do not end it, and it is short.
func (l *Loop) arm(now, next time.Duration, expectBorrower bool) {
	bulk := now < l.sleep.bulkUntil
	if bulk {
		next = min(next, now+batchDelay)
	} else if expectBorrower || l.options.Spin {
		next = min(next, now+shortWait)
	}
	if bulk || expectBorrower {
		l.poller.unwatch()
	} else if !l.poller.watch() {
		next = min(next, now+shortWait)
	}
	l.sleep.began, l.sleep.until, l.sleep.expectsBorrower = now, next, expectBorrower
	l.poller.wakeBy(now, next)
}

// awaitWork sleeps until there is work and the loop's goroutine owns the loop.
// If a caller has borrowed it, the notification makes that one wake us again.
func (l *Loop) awaitWork() {
	for {
		l.poller.wait(l.options.Pin)
		if l.state.Or(owned|notified)&owned == 0 {
			return
		}
	}
}
