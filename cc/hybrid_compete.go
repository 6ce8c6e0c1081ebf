package cc

import (
	"math"
	"time"
)

const (
	// siegeHalf, with two round trips, is longer than any hybrid flow takes to
	// answer a queue, however far away it is.
	siegeHalf = 750 * time.Millisecond
	// emptyShare: a queue that is empty in under one tick of so many has only been
	// left so by a rival's stalls. Among hybrid flows it is empty far more often.
	emptyShare = 8
	// peaceTicks of empty queue in a row end a contest. A truce gives many more.
	peaceTicks = 10
	// truceTime is how long a competing flow keeps its packets out of the queue,
	// so that others like it, on any terrestrial path, notice and do the same.
	truceTime = 500 * time.Millisecond
	// truceEvery spaces the truces that go by the clock, and bounds their cost.
	truceEvery = 10 * truceTime

	// CUBIC's constants, from RFC 9438.
	cubicKeep  = 0.7
	cubicScale = 0.4
	// contestKeep is the share kept on a loss. The truce that follows gives up
	// the rest of what CUBIC would.
	contestKeep = 0.8
)

// siege times a queue that our cuts do not empty. Either the path has become
// longer, and the round trip's troughs are level, or another flow is filling the
// queue, and they are not.
type siege struct {
	since   time.Duration    // when this half began
	troughs [2]time.Duration // the least round trip of each half
	// Of its ticks, empties found the queue empty.
	ticks, empties int32
	half           uint8
	cuts           uint8   // in this half
	rate           float64 // before the first cut
	lossy          bool    // the queue has overflowed in this half
	held           bool    // a cut has failed to empty the queue
}

func (s *siege) noteCut(rate float64) {
	s.held = s.rate > 0
	if s.cuts = 1; s.rate == 0 {
		s.rate = rate
	}
}

// floor is the least round trip that cuts have reached, or zero.
func (s *siege) floor() time.Duration {
	if !s.held {
		return 0
	}
	return leastRTT(s.troughs[0], s.troughs[1])
}

// watchSiege reports whether it ended a siege.
func (c *hybrid) watchSiege(f *Feedback) bool {
	s, q := &c.siege, &c.queue
	if s.rate == 0 {
		s.since = f.Now
		return false
	}
	if s.ticks++; q.empty {
		if s.empties++; s.empties >= standingTicks && s.empties >= s.ticks/emptyShare {
			*s = siege{}
			return false
		}
	}
	if s.held && f.Now < c.contest.resumeBy {
		c.mode, c.siege, c.contest.truceEnd = competing, siege{}, f.Now
		c.contest.resumeBy, c.contest.empties = 0, 0
		return true
	}
	if c.tick.reachedBefore > c.cruise.settledAt {
		s.troughs[s.half] = leastRTT(s.troughs[s.half], c.tick.minRTT)
	}
	s.lossy = s.lossy || c.loss.congested()
	if s.cuts == 0 || s.troughs[s.half] == 0 || f.Now-s.since < siegeHalf+2*q.rtt() {
		return false
	}
	if s.half == 0 {
		s.half, s.cuts, s.lossy, s.since = 1, 0, false, f.Now
		return false
	}
	// An overflowing queue is level too.
	if (s.troughs[0]-s.troughs[1]).Abs() < c.queueLimit()/8 && !s.lossy && s.empties == 0 {
		q.base = leastRTT(s.troughs[0], s.troughs[1])
		q.forget()
		c.beginCruise(f, s.rate)
	} else {
		c.beginContest(f, s.rate)
	}
	return true
}

// contest is a window that follows CUBIC, to get a fair share beside flows that
// yield only to loss. When the queue falls, or after a loss, it calls a truce and
// withdraws its own packets. If the queue then empties, the rivals have left or
// were hybrid flows too.
type contest struct {
	window, reno, top float64
	epoch             time.Duration // when the window was last cut
	empties           int           // ticks in a row
	recoveryEnd       uint64
	peak              time.Duration // the longest standing queue since the truce
	truceEnd          time.Duration
	// A rival that has just backed off looks like one that has left. Until
	// resumeBy, one cut that fails to empty the queue brings the window back.
	resumeBy time.Duration
}

func (c *hybrid) beginContest(f *Feedback, rate float64) {
	// The rival took from us before the siege began. Take that back, but no more
	// than we once had, than half the link, or than one cut can undo.
	rate = max(rate, min(deepestCut*rate, c.meter.peak, c.linkRate()/2))
	window := max(rate*c.queue.rtt().Seconds(), minWindow)
	c.mode, c.rate, c.siege = competing, rate, siege{}
	c.contest = contest{window: window, reno: window, top: window, truceEnd: f.Now, recoveryEnd: f.Next}
	// The rival has been gaining during the siege, so skip CUBIC's plateau.
	c.contest.epoch = f.Now - seconds(c.contest.plateau())
	c.loss.ignoreBefore(f.Next)
}

// plateau is the time from a cut until the window is back at top, in seconds.
func (s *contest) plateau() float64 { return math.Cbrt(s.top * (1 - contestKeep) / cubicScale) }

func (c *hybrid) runContest(f *Feedback) {
	s, t, q := &c.contest, &c.tick, &c.queue
	if s.empties++; !q.empty {
		s.empties = 0
	}
	if s.empties >= peaceTicks {
		c.beginCruise(f, c.rate)
		c.expectQueue()
		if s.resumeBy = 0; f.Now%truceEvery > 2*truceTime {
			s.resumeBy = f.Now + 2*truceEvery
		}
		return
	}
	// On a lossy path single losses are let pass, as long as the window is wide.
	// A narrow one is a sign that the loss is a crowd's.
	forgiven := c.loss.share() > lossMargin/4 && !c.loss.congested() && s.window > leastWindow
	lost := t.arrived.lost > 0 && !forgiven && t.reachedBefore > s.recoveryEnd
	switch {
	case lost:
		s.top, s.epoch, s.recoveryEnd = s.window, f.Now, f.Next
		s.window = max(contestKeep*s.window, 1)
		s.reno = s.window
		c.loss.ignoreBefore(f.Next)
	case !t.idle && !t.busy:
		s.grow(f.Now, t.arrived.packets)
	}
	if f.Now >= s.truceEnd && !lost {
		c.rate = max(s.window/q.rtt().Seconds(), leastRate)
		s.peak = max(s.peak, q.standing())
	}
	// Among many flows no one's truce shows in the queue, so some go by the clock.
	due := f.Now/truceEvery != t.from/truceEvery
	if due || f.Now-s.truceEnd > truceTime && (lost || q.delay() < s.peak*3/4) {
		s.truceEnd, s.peak = f.Now+max(truceTime, 3*q.rtt()), 0
		if due {
			c.rate = max(min(c.rate, c.meter.recent().rate()), leastRate)
		}
		if due && s.window < leastWindow {
			c.rate *= cubicKeep // so few packets measure a rate too coarsely
		}
	}
}

func (s *contest) grow(now time.Duration, delivered float64) {
	s.reno += FriendlyAlpha(cubicKeep) * delivered / s.window
	t := (now - s.epoch).Seconds() - s.plateau()
	target := s.reno
	if s.window > leastWindow { // the curve is far too steep for a few packets
		target = max(target, s.top+cubicScale*t*t*t)
	}
	s.window = min(max(s.window, target), s.window+delivered/2)
}

func (c *hybrid) contestDecision() Decision {
	window := c.contest.window
	if c.tick.from < c.contest.truceEnd {
		window = min(window, c.rate*c.queue.base.Seconds()*(1-sharedCut))
	}
	// The pacer spends the window, since reports come too seldom to clock it.
	rate := max(window/c.queue.rtt().Seconds(), leastRate)
	return Decision{Rate: rate, Window: c.guard(rate) + window}
}
