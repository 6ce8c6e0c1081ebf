package host

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/buffer"
)

// CreditPeriod is the step in which credit expires. Bytes that stay
// unacknowledged, or granted and unused, expire after one to two periods.
const CreditPeriod = 200 * time.Millisecond

// Credit is the flow-control credit of one receiving socket, shared by the
// connections that send to it. It keeps them from sending more than the socket's
// buffer holds while its reader is off the CPU. A congestion controller cannot
// see that queue, and would take its overflow for the network's.
//
// Connections wait for credit in order. When credit expires, its holder is dead,
// stalled or paused, and any number of those who wait may be so too. So the whole
// queue is dismissed, and a connection may join it again only after some of its
// data has been acknowledged: see ExpiredAt.
//
// The zero Credit is ready. It is safe for concurrent use.
type Credit struct {
	expiredAt atomic.Int64
	waiters   atomic.Int64 // the queue's length

	mu     sync.Mutex
	period int64
	// heldBytes are the holdings of this period and of the last, by the period's parity.
	heldBytes [2]int
	queue     buffer.Ring[*Holder]
}

// Holder is what Credit keeps for one connection.
type Holder struct {
	// Wake is called when the holder stops waiting. It runs on any goroutine,
	// under the Credit's lock, so it must not wait or run a user's code.
	Wake func()

	waiting atomic.Bool

	// The rest belongs to the Credit's lock.
	period                int64 // in which heldBytes count
	heldBytes, grantBytes int   // the first includes the second
	wantBytes, limitBytes int   // while it waits
}

// Waiting reports whether h is in the queue.
func (h *Holder) Waiting() bool { return h.waiting.Load() }

// Waiters returns about how many are in the queue.
func (c *Credit) Waiters() int { return int(c.waiters.Load()) }

// ExpiredAt returns when credit last expired, or zero. A connection that has had
// nothing acknowledged since then must not Acquire, and holds nothing.
func (c *Credit) ExpiredAt() time.Duration { return time.Duration(c.expiredAt.Load()) }

// Acquire reports whether h may send wantBytes, if all together may hold limitBytes.
// It should then do so and call Hold. Otherwise it waits, and asks again when woken.
func (c *Credit) Acquire(now time.Duration, h *Holder, wantBytes, limitBytes int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.expire(now)
	if h.grantBytes > 0 || c.queue.Len() == 0 && c.fits(wantBytes, limitBytes) {
		return true
	}
	if !h.waiting.Swap(true) {
		h.wantBytes, h.limitBytes = wantBytes, limitBytes
		c.queue.Push(h)
		c.grant()
	}
	return false
}

// Hold records that h has bytes in flight, which last made progress at a given
// time. Unless it still wants to send, it gives up its grant or its place in the
// queue. Nothing else makes credit expire, so one that waits calls it now and then.
func (c *Credit) Hold(now time.Duration, h *Holder, bytes int, progressAt time.Duration, stillWants bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.expire(now)
	if !stillWants {
		h.waiting.Store(false)
		h.grantBytes = 0
	}
	period := min(int64(progressAt/CreditPeriod), c.period)
	if h.grantBytes > 0 {
		period = max(period, h.period)
	}
	c.book(h, bytes+h.grantBytes, period)
	c.grant()
}

// fits lets one burst through whatever the limit.
func (c *Credit) fits(wantBytes, limitBytes int) bool {
	held := c.heldBytes[0] + c.heldBytes[1]
	return held == 0 || held+wantBytes <= limitBytes
}

// book replaces what h holds. Periods before the last have expired, and do not count.
func (c *Credit) book(h *Holder, bytes int, period int64) {
	if h.period >= c.period-1 {
		c.heldBytes[h.period&1] -= h.heldBytes
	}
	if period < c.period-1 {
		bytes = 0
	}
	h.heldBytes, h.period = bytes, period
	c.heldBytes[period&1] += bytes
}

// grant wakes those at the front of the queue for whom there is credit.
func (c *Credit) grant() {
	if c.queue.Len() == 0 {
		return
	}
	for ; c.queue.Len() > 0; c.queue.Pop() {
		h := *c.queue.At(0)
		if !h.Waiting() {
			continue
		}
		if !c.fits(h.wantBytes, h.limitBytes) {
			break
		}
		h.grantBytes = h.wantBytes
		c.book(h, h.heldBytes+h.grantBytes, c.period)
		h.waiting.Store(false)
		h.Wake()
	}
	c.waiters.Store(int64(c.queue.Len()))
}

// expire moves on to the period of now.
func (c *Credit) expire(now time.Duration) {
	period, expiredBytes := int64(now/CreditPeriod), 0
	for p := max(c.period+1, period-1); p <= period; p++ {
		expiredBytes += c.heldBytes[p&1]
		c.heldBytes[p&1] = 0
	}
	c.period = max(c.period, period)
	if expiredBytes == 0 {
		return
	}
	c.expiredAt.Store(int64(now))
	for c.queue.Len() > 0 {
		if h := c.queue.Pop(); h.waiting.Swap(false) {
			h.Wake()
		}
	}
	c.waiters.Store(0)
}
