package netpath

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/buffer"
)

// The settings of RFC 8289.
const (
	codelTarget   = 5 * time.Millisecond
	codelInterval = 100 * time.Millisecond
)

// queue serves packets in order at known rates, so a packet's departure is
// worked out as it arrives, and the queue needs no events of its own.
type queue struct {
	random      *rand.Rand
	freeAtNanos float64 // fractional, so that rounding does not change the rate

	waiting      buffer.Ring[waiter]
	waitingBytes int
	average      float64 // RED's, in packets
	codel        codel
	served       cursor // in the trace
}

type waiter struct {
	until time.Duration
	bytes int
}

// admit sets the wait and the outcome of a packet, and returns when its last
// bit is on the wire.
func (q *queue) admit(l *Link, now time.Duration, bytes int, ect bool, fate *Fate) time.Duration {
	q.drain(now)
	busy := q.freeAtNanos > float64(now)
	start := max(time.Duration(q.freeAtNanos), now)
	wait := start - now
	if l.RED != nil && q.dropsEarly(l, now, ect, fate) || busy && q.full(l, wait, bytes) ||
		l.CoDel && q.codel.drops(start, wait, q.waitingBytes) {
		fate.Outcome = Dropped
		return 0
	}
	if busy {
		q.waiting.Push(waiter{start, bytes})
		q.waitingBytes += bytes
	}
	fate.Wait = wait
	fate.Marked = fate.Marked || ect && l.MarkAbove > 0 && wait > l.MarkAbove

	q.freeAtNanos = max(q.freeAtNanos, float64(now))
	if l.Trace != nil {
		q.freeAtNanos = float64(l.Trace.serve(&q.served, start, bytes))
	} else if rate := l.rateAt(start); rate > 0 {
		nanos := float64(bytes) * (8e9 / rate)
		if l.Poisson {
			nanos *= q.random.ExpFloat64()
		}
		q.freeAtNanos += nanos
	}
	return time.Duration(q.freeAtNanos)
}

func (q *queue) drain(now time.Duration) {
	for q.waiting.Len() > 0 && q.waiting.At(0).until <= now {
		q.waitingBytes -= q.waiting.Pop().bytes
	}
}

func (q *queue) full(l *Link, wait time.Duration, bytes int) bool {
	return l.QueuePackets > 0 && q.waiting.Len() >= l.QueuePackets ||
		l.QueueBytes > 0 && q.waitingBytes+bytes > l.QueueBytes ||
		l.QueueTime > 0 && wait > l.QueueTime
}

// dropsEarly runs RED, which may mark the packet instead.
func (q *queue) dropsEarly(l *Link, now time.Duration, ect bool, fate *Fate) bool {
	r := l.RED
	if idle := float64(now) - q.freeAtNanos; idle > 0 {
		q.average *= math.Pow(1-r.Weight, idle*l.rateAt(now)/(8e9*fullBytes))
	}
	q.average += r.Weight * (float64(q.waiting.Len()) - q.average)
	switch {
	case q.average <= r.MinPackets:
		return false
	case q.average >= r.MaxPackets:
		return !r.Gentle || q.random.Float64() < r.MaxChance+(1-r.MaxChance)*(q.average/r.MaxPackets-1)
	case q.random.Float64() >= r.MaxChance*(q.average-r.MinPackets)/(r.MaxPackets-r.MinPackets):
		return false
	case r.ECN && ect:
		fate.Marked = true
		return false
	}
	return true
}

// codel is the state of RFC 8289's queue manager.
type codel struct {
	dropping         bool
	count, lastCount int
	// badAt is when the wait will have been too long for an interval, or zero.
	badAt, nextDrop time.Duration
}

// drops judges a packet that reaches the head of the queue at a given time.
func (c *codel) drops(at, wait time.Duration, aheadBytes int) bool {
	if wait < codelTarget || aheadBytes <= fullBytes {
		c.badAt, c.dropping = 0, false
		return false
	}
	if c.badAt == 0 {
		c.badAt = at + codelInterval
	}
	switch {
	case at < c.badAt || c.dropping && at < c.nextDrop:
		return false
	case c.dropping:
		c.count++
	default:
		// A queue that comes back soon starts near the drop rate that last held it.
		again := c.count - c.lastCount
		if c.count = 1; again > 1 && at-c.nextDrop < 16*codelInterval {
			c.count = again
		}
		c.dropping, c.lastCount, c.nextDrop = true, c.count, at
	}
	c.nextDrop += time.Duration(float64(codelInterval) / math.Sqrt(float64(c.count)))
	return true
}
