package loop

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

// standInEvery is how often the loops are looked in on, and how long one may
// have gone without a turn by then.
const standInEvery = 250 * time.Millisecond

// standIn takes the turns of loops that Go does not get round to. A goroutine
// that the poller wakes queues behind all others, which is 10 s if a thousand
// are computing. One that a timer starts runs next, unless another timer's
// displaces it, so the process has only this one.
var standIn struct {
	sync.Mutex
	loops map[*Loop]struct{}
	timer *time.Timer
}

func (l *Loop) enrol() {
	s := &standIn
	s.Lock()
	defer s.Unlock()
	if s.timer == nil {
		s.loops, s.timer = map[*Loop]struct{}{}, time.AfterFunc(standInEvery, lookIn)
	} else if len(s.loops) == 0 {
		s.timer.Reset(standInEvery)
	}
	s.loops[l] = struct{}{}
}

func (l *Loop) withdraw() {
	standIn.Lock()
	defer standIn.Unlock()
	delete(standIn.loops, l)
}

func lookIn() {
	standIn.Lock()
	loops := slices.Collect(maps.Keys(standIn.loops))
	if len(loops) > 0 {
		standIn.timer.Reset(standInEvery)
	}
	standIn.Unlock()
	for _, l := range loops {
		if l.mu.TryLock() {
			l.catchUp()
			l.mu.Unlock()
		}
	}
}

// catchUp takes turns for a loop that has not had one of late, until nothing
// is due or a fraction of Go's time slice has gone. To be preempted with the
// lock would put the loop at the back of the queue again.
func (l *Loop) catchUp() {
	const slice = 4 * time.Millisecond
	start := mono.Now()
	if l.closing || start-l.turnedAt < standInEvery/2 {
		return
	}
	if at := &l.attendance; at.current != nil && at.facing != nil {
		l.read(at.facing) // its reader is in the same queue
	}
	now, wake := l.turn(true)
	for wake <= now && now-start < slice {
		now, wake = l.turn(true)
	}
	// The turn may have taken events that were to wake the loop.
	l.poller.wakeBy(now, wake)
	l.inbox.Lock()
	defer l.inbox.Unlock()
	if len(l.active) > 0 || !l.inbox.sleeping {
		l.wake()
	}
}
