package cc

import (
	"time"

	"github.com/xdpudt/xdpudt/pacing"
)

const (
	// A long path takes bursts of up to longBurstTime, so that a sender which is
	// woken late still makes its rate. That time is within what counts as an
	// empty queue. As one part in burstsPerTrip of the round trip it fits twice
	// into a queue of a twentieth of a BDP.
	longBurstTime = time.Millisecond
	burstsPerTrip = 40
	// longestBurst is in packets, and is well within a transmit ring.
	longestBurst = 128
	// burstRetry is how long a shortened burst stays so.
	burstRetry = 10 * time.Second
)

// burstLimit shortens the bursts for a queue that cannot hold one.
type burstLimit struct {
	most    int // zero for no limit
	retryAt time.Duration
	wanted  int // by the host
}

// relax lengthens the burst again in time, and at once if the host cannot
// keep up with so many short ones.
func (b *burstLimit) relax(now time.Duration, hostLimited bool) {
	if b.most != 0 && b.most < longestBurst && (hostLimited || now >= b.retryAt) {
		b.most, b.retryAt = b.most+1+b.most/4, now+burstRetry
	}
}

func (c *hybrid) burstPackets(rate float64) int {
	length := min(c.queue.base/burstsPerTrip, longBurstTime)
	burst := max(pacing.Burst(rate), c.burst.wanted, int(min(rate*length.Seconds(), longestBurst)))
	if c.burst.most != 0 {
		return min(burst, c.burst.most)
	}
	return burst
}

// burstsClipped reports whether a trial lost the tails of its bursts: a good part
// of them, in a run for at least every other one.
func (c *hybrid) burstsClipped(trial lossCount) bool {
	return trial.runs >= trial.packets/float64(2*c.burstPackets(c.rate)) && trial.share() > 10*lossMargin
}

// shortenBursts halves a burst that is not small against a queue that overflowed
// at the given delay, and reports whether it did.
func (c *hybrid) shortenBursts(depth time.Duration) bool {
	burst := c.burstPackets(c.rate)
	if burst == 1 || float64(burst) < depth.Seconds()*c.linkRate()/4 {
		return false
	}
	c.burst.most, c.burst.retryAt = burst/2, c.tick.now+burstRetry
	return true
}
