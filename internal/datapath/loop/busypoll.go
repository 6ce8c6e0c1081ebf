package loop

import (
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

const (
	// busyPollTime is how long after a short write its answer is polled for. It is
	// long enough for a peer that has to wake a thread first.
	busyPollTime = 100 * time.Microsecond
	// After freeFailures, each further poll that finds nothing doubles the number of
	// writes that go without one, up to 2^maxDoublings.
	freeFailures, maxDoublings = 3, 7
	// soleReaderWakeups in a row for one task show that the loop serves one exchange.
	soleReaderWakeups = 4
)

// busyPolling keeps a loop awake for a moment after a short write, as
// SO_BUSY_POLL does. On a fast link the answer comes sooner than a thread wakes.
type busyPolling struct {
	until          time.Duration
	skip, failures int

	lastReader *Task
	wakeups    int // of lastReader, in a row
}

func (b *busyPolling) hasSoleReader() bool { return b.wakeups == soleReaderWakeups }

// CountReader notes that a goroutine has been woken to read from t's connection.
func (p *Port) CountReader(t *Task) {
	b := &p.loop.polling
	if b.lastReader != t {
		b.lastReader, b.wakeups = t, 0
	}
	b.wakeups = min(b.wakeups+1, soleReaderWakeups)
	p.loop.readers++
}

// noteShortWrite follows the flush of one. What arrived before it was a request, and not bulk traffic.
func (l *Loop) noteShortWrite() {
	l.sleep.packets, l.sleep.bulkUntil = 0, 0
	if b := &l.polling; b.skip > 0 {
		b.skip--
	} else {
		b.until = mono.Now() + busyPollTime
	}
}

// busyPoll iterates until it has woken a reader, or until a given time. It
// returns when there is next work to do.
func (l *Loop) busyPoll(until time.Duration) (next time.Duration) {
	l.poller.unwatch()
	next = l.iterate()
	for l.readers == 0 && l.polledAt < until {
		next = l.iterate()
	}
	if b := &l.polling; l.readers > 0 {
		b.failures = max(b.failures-1, 0)
	} else {
		b.failures = min(b.failures+1, freeFailures+maxDoublings)
		b.skip = 1<<max(b.failures-freeFailures, 0) - 1
	}
	return next
}
