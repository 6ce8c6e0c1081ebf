package loop

import (
	"runtime"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
)

const (
	// napTime is how long a loop leaves a busy link unread. At 10 GbE that
	// gathers about one batch.
	napTime = 100 * time.Microsecond
	// napBytes within about a nap, and with no answer between them, mark a link
	// as busy. Requests and answers of ordinary size do not.
	napBytes = 16 << 10
	// bulkPackets sent in a turn are no request or answer either.
	bulkPackets = 16
	// leastWeight is the bytes that a small packet counts for, so that a flood of them does.
	leastWeight = 256
	// Reports can wait for a paced sender's next burst, if that is within
	// mostPacedNap and nothing else has come for listenAfter.
	mostPacedNap, listenAfter = time.Millisecond, time.Second
	// A loop that never sleeps yields this often, since a yield may cost it its
	// core. It does so more often with the only P, or a crowd of writers to feed it.
	yieldEvery, yieldPressed = 8 * time.Millisecond, time.Millisecond
)

// traffic tells bulk transfer from conversation. Waking a thread costs more
// than handling a packet, and costs it on the core that runs the receive
// softirq. So under bulk traffic the loop naps and reads in batches, which the
// arrival stamps make harmless to measurement. Otherwise each packet wakes it.
type traffic struct {
	since       time.Duration
	bytes       int // received since then
	busyUntil   time.Duration
	calmAt      time.Duration
	pacedAt     time.Duration // when a paced sender next has a burst
	listenUntil time.Duration
	yieldedAt   time.Duration
	onlyP       bool // when it last yielded
}

func (t *traffic) received(now time.Duration, batch []link.Packet) {
	if now-t.since > 2*napTime {
		t.since, t.bytes = now, 0
	}
	if t.bytes += len(batch) * max(len(batch[0].Data), leastWeight); t.bytes >= napBytes {
		t.busyUntil, t.calmAt = now+napTime/2, now+calmAfter
	}
}

// answered notes that what came was conversation.
func (t *traffic) answered() { t.bytes, t.busyUntil = 0, 0 }

func (t *traffic) sent(now time.Duration, packets int) {
	if packets >= bulkPackets {
		t.calmAt = now + calmAfter
	}
}

// calm reports whether there has been no bulk traffic of late, in or out.
func (t *traffic) calm(now time.Duration) bool { return now >= t.calmAt }

// nap returns how long to sleep without watching the links, or zero.
func (t *traffic) nap(now time.Duration) time.Duration {
	if now < t.busyUntil {
		return napTime
	}
	if wait := t.pacedAt - now; wait > 0 && wait <= mostPacedNap && now >= t.listenUntil {
		return wait
	}
	return 0
}

// flows reports whether the next burst, in or out, is about to come.
func (t *traffic) flows(now time.Duration) bool {
	return now < t.busyUntil+napTime || t.pacedAt > now && t.pacedAt-now <= mostPacedNap
}

// yieldDue reports whether a loop that is not sleeping should let others run.
func (t *traffic) yieldDue(now, every time.Duration) bool {
	if now-t.yieldedAt < every {
		return false
	}
	t.yieldedAt, t.onlyP = now, runtime.GOMAXPROCS(0) == 1
	return true
}
