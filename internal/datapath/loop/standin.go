package loop

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

const (
	// standInEvery is how often the loops are looked in on.
	standInEvery = 250 * time.Millisecond
	// standInTimers take turns at that, so that one which is held up is not missed.
	standInTimers = 4
)

// standIn takes the turns of loops that Go does not get round to. A goroutine
// that the poller wakes queues behind all others, which is 10 s if a thousand
// are computing. One that a timer starts runs next, unless another timer's
// displaces it, so the loops share timers that never fire together.
var standIn struct {
	sync.Mutex
	loops  map[*Loop]struct{}
	timers [standInTimers]*time.Timer
}

// untilShift returns the time until a timer's next turn.
func untilShift(timer int) time.Duration {
	const round = standInTimers * standInEvery
	return round - (mono.Now()+time.Duration(timer)*standInEvery)%round
}

func (l *Loop) enrol() {
	s := &standIn
	s.Lock()
	defer s.Unlock()
	if len(s.loops) == 0 {
		s.loops = map[*Loop]struct{}{}
		for i, timer := range s.timers {
			if timer != nil {
				timer.Stop()
			}
			s.timers[i] = time.AfterFunc(untilShift(i), func() { lookIn(i) })
		}
	}
	s.loops[l] = struct{}{}
}

func (l *Loop) withdraw() {
	standIn.Lock()
	defer standIn.Unlock()
	delete(standIn.loops, l)
}

func lookIn(timer int) {
	standIn.Lock()
	loops := slices.Collect(maps.Keys(standIn.loops))
	if len(loops) > 0 {
		standIn.timers[timer].Reset(untilShift(timer))
	}
	standIn.Unlock()
	for _, l := range loops {
		if l.mu.TryLock() {
			l.rouse()
			l.mu.Unlock()
		}
	}
}

// rouse wakes the loop's goroutine, and stands in for it if the last time came to nothing.
func (l *Loop) rouse() {
	if l.closing {
		return
	}
	if l.roused {
		l.catchUp()
		l.wakeReaders()
	}
	l.roused = true
	l.wake() // which also makes up for any event that catchUp took from it
}

// catchUp takes turns until nothing is due or a fraction of Go's time slice has
// gone. To be preempted with the lock would put the loop at the back of the queue again.
func (l *Loop) catchUp() {
	const slice = 4 * time.Millisecond
	start := mono.Now()
	l.standsBy(start) // a driver may have left
	if at := &l.attendance; at.current != nil {
		l.read(at.port, readsPerTurn) // its reader is in the same queue
	}
	if l.options.Pin {
		// The goroutine waited in the kernel, and took its events with it to the queue.
		l.activate(slices.Collect(maps.Keys(l.ports)))
	}
	for now, wake := l.turn(!l.options.Pin); wake <= now && now-start < slice; {
		now, wake = l.turn(true)
	}
}
