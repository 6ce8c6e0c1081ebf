package cc

import (
	"math"
	"time"
)

const (
	// leastGrowth is the rate's growth per second at the link's capacity.
	leastGrowth = 0.025
	// sharing is the further growth per second for each factor e by which the
	// rate is below the capacity. Flows even out with time constant 1/sharing.
	sharing = 0.2
	// sharedCut is what a cut takes beyond the fall to the delivered rate. It
	// must outweigh a round trip's growth for the queue to empty.
	sharedCut = 0.08
	// loneCut takes its place for a flow that has the link to itself, and so
	// grows by leastGrowth only.
	loneCut = 0.01

	// A flow is alone from loneShare of the capacity, which allows for the
	// estimate's error, and is surely not below sharedShare.
	loneShare, sharedShare = 0.9, 0.7

	// searchGrowth is how fast the growth itself rises, per second, once a queue
	// is overdue: a doubled capacity is then filled in under a second.
	searchGrowth = 2.0
	// searchStep bounds that growth per round trip, and so the overshoot.
	searchStep = 0.25
	// searchLead starts the search at speed where there is word of spare capacity.
	searchLead = 500 * time.Millisecond
	// farLag is how long a flow from the other side of the world takes to
	// answer a queue.
	farLag = 300 * time.Millisecond
	// deepestCut bounds the factor that one measurement can take off the rate.
	deepestCut = 4
	// drainPace is the least share of the rate that is sent while draining.
	drainPace = 0.25
)

// cruise is the steady state: the rate grows until a queue stands or loss
// exceeds the path's own, then falls to what was delivered. Every step is set
// by the clock, not the round trip, so that near and far flows get equal shares.
type cruise struct {
	// quiet is for how long a queue has been overdue. It is negative until then.
	quiet, undoQuiet time.Duration
	backlog          float64 // our packets in the queue, still to be drained
	settledAt        uint64  // the first packet to show the last cut's full effect
	emptied          bool    // the queue has been empty since then
	// The last cut: when, at what queueing delay, from what rate, before which packet.
	cutAt, cutQueue time.Duration
	cutRate         float64
	cutBefore       uint64
	growth          float64 // the latest, per second
	// knownCapacity is the estimate on which quiet was reckoned.
	knownCapacity float64
	// use is the share of the rate that was used lately.
	use float64
}

// noteUse averages over about eight ticks, which covers a cut's measurements.
func (s *cruise) noteUse(t *tick, rate float64) {
	use := 1.0
	if t.idle && rate > 0 {
		use = min(t.sent/(rate*t.length().Seconds()), 1)
	}
	s.use += (use - s.use) / 8
}

// underused means that the sender is too quiet to be the cause of a queue.
func (s *cruise) underused() bool { return s.use < 0.25 }

// beginCruise starts from a rate that may be well below the path's.
func (c *hybrid) beginCruise(f *Feedback, rate float64) {
	c.mode, c.rate = cruising, max(rate, leastRate)
	c.cruise = cruise{settledAt: f.Next, use: 1, emptied: true}
	c.cruise.backlog = max(f.InFlight-c.rate*c.queue.base.Seconds(), 0)
	c.cruise.backlog = min(c.cruise.backlog, c.rate*c.queue.delay().Seconds())
	if c.rate < loneShare*c.capacity || c.capacity == 0 {
		c.cruise.quiet = searchLead
	} else {
		c.expectQueue()
	}
	c.siege = siege{}
	c.loss.ignoreBefore(f.Next)
}

// growth is the rate's relative increase per second. As in DAIMD it falls as
// the rate nears the capacity. The logarithm keeps a wrong estimate harmless.
func (c *hybrid) growth() float64 {
	room := max(math.Log(loneShare*c.linkRate()/c.rate), 0)
	growth := leastGrowth + sharing*room
	return min(growth, sharedCut/c.lag().Seconds())
}

// lag is the time from sending too fast to knowing it.
func (c *hybrid) lag() time.Duration { return c.queue.base + standingTicks*SYN/2 }

func (c *hybrid) cutShare() float64 {
	shared := (loneShare - c.rate/c.linkRate()) / (loneShare - sharedShare)
	lone := loneCut + leastGrowth*c.lag().Seconds()
	return lone + (sharedCut-lone)*min(max(shared, 0), 1)
}

// expectQueue allows the time to win back a cut, build a queue and hear of it.
func (c *hybrid) expectQueue() {
	c.cruise.knownCapacity = c.capacity
	growth := c.growth()
	building := math.Sqrt(2 * c.queueLimit().Seconds() / growth)
	c.cruise.quiet = -seconds(c.cutShare()/growth+building) - c.lag()
}

func (c *hybrid) runCruise(f *Feedback) {
	s, t, q := &c.cruise, &c.tick, &c.queue
	pace := c.cruisePace()
	s.noteUse(t, pace)
	if s.backlog > 0 {
		s.backlog -= (c.trialRate() - pace) * t.length().Seconds()
		if s.settledAt = f.Next; s.backlog < 0.5 {
			s.backlog = 0
		}
	}
	c.burst.relax(f.Now, f.HostLimited)
	settled := s.backlog == 0 && t.reachedBefore > s.settledAt
	if !settled || !s.emptied || s.underused() || q.empty && !c.recovered(f.Now) {
		q.forgetRise()
	}
	if c.watchSiege(f) {
		return
	}
	switch {
	case c.loss.congested() && !c.loss.inTrial:
		if c.loss.undoRate == 0 && !q.full {
			c.loss.undoRate, s.undoQuiet = c.rate, s.quiet
		}
		c.loss.overflowed = !q.full && c.rate < loneShare*c.linkRate()
		c.loss.depth = q.delay()
		c.cut(f)
	case settled && q.full && !s.underused() && c.mayCutAgain(f.Now):
		c.loss.undoRate, c.loss.overflowed = 0, false
		c.cut(f)
	case c.cutWasShort(f):
		c.fall(f, c.meter.recent().rate()/(1-c.loss.share()))
	case q.raised && q.empty:
		// Another flow saw the limit first and cut. All must, to stay equal.
		c.cut(f)
	default:
		s.emptied = s.emptied || q.empty && settled
		c.grow()
	}
}

func (c *hybrid) grow() {
	s, t := &c.cruise, &c.tick
	dt := t.length().Seconds()
	if (t.idle || t.busy || t.blocked) && t.sent < c.rate*dt/2 {
		return // a rate that is not used is not tested
	}
	if c.siege.held && c.queue.full || c.loss.congested() {
		return
	}
	growth := c.growth()
	if c.queue.empty {
		if c.capacity > overdrive*s.knownCapacity {
			s.quiet, s.knownCapacity = max(s.quiet, searchLead), c.capacity
		}
		s.quiet += t.length()
	} else {
		s.quiet = min(s.quiet, 0)
	}
	if s.quiet > 0 {
		growth = max(growth, min(growth+searchGrowth*s.quiet.Seconds(), searchStep/c.lag().Seconds()))
	}
	s.growth = growth
	c.rate *= 1 + growth*dt
}

// recovered reports whether the last cut has been won back, or is long past.
// Cutting sooner would make near flows answer one queue twice, before far ones
// have once, and would hand the link to a flow that never answers.
func (c *hybrid) recovered(now time.Duration) bool {
	s := &c.cruise
	return now-s.cutAt > farLag || s.emptied && c.rate >= s.cutRate*(1-loneCut)
}

// mayCutAgain reports whether a full queue is ours to answer.
func (c *hybrid) mayCutAgain(now time.Duration) bool {
	s := &c.cruise
	return c.recovered(now) || c.queue.standing() > 2*max(s.cutQueue, c.queueLimit())
}

// delivered is the sending rate that matches the receiver's, or the present
// one if that is not known.
func (c *hybrid) delivered() float64 {
	recent := c.meter.recent()
	if recent.rate() == 0 {
		return c.rate
	}
	age := (c.queue.base + recent.over/2).Seconds()
	rate := recent.rate()
	// What was sent slowly, in a drain or by a stalled host, arrives slowly. Then
	// only the share that passed counts. A window that a full queue has closed is
	// no such excuse.
	if !c.tick.blocked || !c.queue.full {
		meant := min(c.rate/(1+c.cruise.growth*age), c.meter.peak*overdrive)
		if passed := meant * min(recent.passed(), 1); rate < keptUp*passed {
			rate = passed
		}
	}
	if !c.siege.held {
		// The measurement is a round trip old. Near flows have kept their
		// growth since, so far ones do too.
		rate *= 1 + min(c.growth()*age, sharedCut)
	}
	return rate / (1 - c.loss.share())
}

// cut falls to the receiver's rate, and a little below.
func (c *hybrid) cut(f *Feedback) {
	s := &c.cruise
	s.cutRate = c.rate
	c.siege.noteCut(c.rate)
	c.fall(f, c.delivered())
	s.cutAt, s.cutBefore, s.cutQueue, s.emptied = f.Now, f.Next, c.queue.standing(), false
}

func (c *hybrid) fall(f *Feedback, delivered float64) {
	s, q, before := &c.cruise, &c.queue, c.rate
	c.rate = min(c.rate, max(delivered, c.rate/deepestCut))
	excess := before - c.rate
	c.rate = max(c.rate*(1-c.cutShare()), leastRate)

	// What was sent too fast in the last round trip is queued but not yet seen.
	queued := c.rate * q.delay().Seconds()
	if c.tick.arrived.lost <= c.loss.tolerance()*c.tick.arrived.packets+1 { // or else it was dropped
		queued += excess * q.rtt().Seconds()
	}
	s.backlog = max(min(s.backlog+queued, f.InFlight-c.rate*q.base.Seconds()), 0)
	if q.empty {
		s.backlog = 0 // the excess was dropped, or has drained
	}
	s.settledAt = f.Next
	c.loss.beginTrial(f)
	c.expectQueue()
}

// cutWasShort reports whether packets from before the last cut now arrive well
// below the new rate, as when the cut's measurement straddled a fall in capacity.
func (c *hybrid) cutWasShort(f *Feedback) bool {
	if f.Reached >= c.cruise.cutBefore {
		return false
	}
	// Every span must show it, which a stall cannot make them do.
	least := keptUp * (1 - c.loss.share())
	for _, s := range c.meter.done {
		if s.passed() >= least || s.rate() >= least*c.rate {
			return false
		}
	}
	return true
}

// trialRate leaves out, during a trial, the allowance for the path's own loss.
func (c *hybrid) trialRate() float64 {
	if !c.loss.sendingTrial() {
		return c.rate
	}
	// One flow among several must give up more to relieve the link, or they
	// would all take each other's congestion for the path's own loss.
	flows := min(max(c.linkRate()/c.rate, 1), trialFlows)
	return c.rate * max(1-flows*max(c.loss.share(), c.loss.suspect), min(0.5, 1-c.loss.share()))
}

func (c *hybrid) cruisePace() float64 {
	rate := c.trialRate()
	return max(rate-c.cruise.backlog/SYN.Seconds(), drainPace*rate)
}
