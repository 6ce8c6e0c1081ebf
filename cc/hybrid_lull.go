package cc

import (
	"cmp"
	"math"
)

const (
	// Lulls come every lullPeriod, so that flows of all round trips keep step,
	// or at the first multiple that holds lullTrips and lullPackets.
	lullPeriod  seconds = 1
	lullTrips           = 3.5
	lullPackets packets = 256
	// A lull holds the rate lullDepth below the receiver's for lullHold after its
	// queue has gone. While others' remains it goes lullWaitDepth deeper, and
	// waits up to lullPatience for them to join, which takes them a round trip.
	lullDepth, lullWaitDepth fraction = 0.04, 0.2
	lullHold, lullPatience   seconds  = 0.06, 0.25
)

// lull is a moment in which the flow causes no congestion. A flow that sees the
// queue or the loss go starts one too, and times its next from there. So flows
// come to pause together, whatever their clocks, and all see the empty path.
type lull struct {
	on, arrived bool
	crowded     bool // it began at a queue that was overflowing
	// Packets sent from from until ended are the lull's. Ours have left the queue at drained.
	from, drained, ended     seconds
	packets                  packets // still to send, for loss to show
	rateBefore               perSecond
	lossBefore               fraction // in the round trip before
	trough, fellAt, joinedAt seconds
	passed, lost             packets

	lastAt  seconds // the previous lull's troughAt
	pressed seconds // for how long a signal has been far above its limit
}

// ownNoise is what lulls have found to remain without us.
type ownNoise struct {
	loss         fraction
	passed, lost packets // fading sums behind it
	// rivalQueue is what the last two lulls both left, and lastQueue the last.
	rivalQueue, lastQueue seconds
	// shared is false if there was no queue and no loss but ours, as at a policer.
	shared bool
}

func (l *lull) holding() bool { return l.on && l.ended == 0 }

func (c *hybrid) considerLull(f *Feedback, elapsed seconds, low bool) {
	l := &c.lull
	if l.pressed += elapsed; !c.sole() || c.delay.queue() < 2*c.target() && c.arrival.sureLoss() < 2*c.tolerance() {
		l.pressed = 0
	}
	low = low || f.Delivered >= f.Passed && f.Passed*(c.arrival.lasting-c.own.loss) > 2*margin
	age, period := c.now-l.lastAt, lullPeriod*math.Ceil(max(lullTrips*c.trip(), lullPackets/c.link())/lullPeriod)
	idle := c.spare > lullTrips && c.own.lastQueue < loneQueue // so there is nothing to learn
	if age > period && !idle || low && age > period/2+c.rtt || l.pressed > 3*c.trip() {
		c.beginLull()
		if low {
			l.joinedAt = f.SeenSentAt.Seconds()
		}
	}
}

func (c *hybrid) beginLull() {
	a := &c.arrival
	c.lull = lull{on: true, from: c.now, drained: math.Inf(1), trough: math.Inf(1), packets: 2, rateBefore: a.rate, lossBefore: a.loss()}
	c.lull.crowded = c.lossy() && c.queued(c.delay.mean)
	if loss := max(a.lasting, a.loss()); loss > loneLoss {
		c.lull.packets = max(2, min(4/loss, a.rate*lullPatience))
		c.tightAt = max(c.tightAt, c.now-memory/2) // or the bursts' own loss would remain
	}
}

// lullGain is the sending rate over the receiver's.
func (c *hybrid) lullGain(f *Feedback) float64 {
	l := &c.lull
	// At half the rate our queue goes in twice its length, if not sooner.
	owed := max(c.wait(f)+c.delay.floor-c.delay.base(), 0)
	if math.IsInf(l.drained, 1) || owed == 0 || f.InFlight < 1 {
		l.drained = min(l.drained, c.now+2*owed*min(f.InFlight, 1))
	}
	others := 1 - c.share()
	if c.contested() {
		others /= 3 // waiting for one that never joins would give it our share
	}
	// Loss shows a full queue, whose length a newcomer cannot know.
	depth, hold := lullDepth+2*others*max(l.lossBefore-c.own.loss, 0), lullHold
	if l.arrived && l.trough-c.delay.base() > loneQueue/2 {
		depth, hold = depth+lullWaitDepth*others, max(hold, lullPatience*others)
	}
	if c.now > l.drained+hold && l.packets <= 0 {
		l.ended = c.now
	}
	draining := min(max(l.drained-c.now, 0)/SYN.Seconds(), 1)
	return (1 - min(depth, greatestStep)) * (1 - greatestStep*draining)
}

// followLull takes a report, and returns true if it is of a lull's packets.
func (c *hybrid) followLull(f *Feedback) bool {
	l, sentAt := &c.lull, f.SeenSentAt.Seconds()
	if !l.on || sentAt <= l.from {
		return false
	}
	if c.delay.transit < l.trough-loneQueue/4 {
		l.fellAt = sentAt
	}
	l.trough = min(l.trough, c.delay.transit)
	if l.arrived { // the first report also covers earlier packets
		l.passed, l.lost = l.passed+f.Passed, l.lost+f.Passed-f.Delivered
	}
	if loss := ratio(l.lost, l.passed); loss > greatestStep && l.passed > firstFlight {
		// No path loses that much of its own. It may have been an outage, so the cut is bounded.
		c.arrival.scale(min(l.rateBefore*max(1-loss, greatestStep/2)/c.arrival.rate, 1))
	}
	if l.arrived = true; !l.holding() && sentAt >= l.ended {
		c.endLull()
	}
	return true
}

func (c *hybrid) endLull() {
	l, d, a, own := &c.lull, &c.delay, &c.arrival, &c.own
	if a.peak == 0 && l.lost < 1 {
		a.forgive(0) // the start's own lull is clean, so the loss was the start's
	}
	left := l.trough - d.base()
	own.shared = d.mean-d.base() > 4*tightBurst || ratio(l.lost, l.passed) > 2*loneLoss
	own.rivalQueue, own.lastQueue = max(min(left, own.lastQueue)-loneQueue-1/c.link(), 0), left
	most := mostLoss
	if !c.sole() { // what remains may be other flows' doing
		most *= min(c.share(), usualStep)
	} else if left > loneQueue+d.jitter && c.share() < (1-l.lossBefore)*(1-usualStep) {
		most = max(most*usualStep, own.loss) // others have just come
	}
	own.learnLoss(l, most)
	if c.spare > 0 {
		c.spare += (c.now - l.from) / c.trip()
	}
	if l.crowded || d.mean-d.base() > c.target()/2 && !c.sole() {
		c.yieldUntil = c.now + lullPatience*(1-c.share())
	}
	d.floor, d.mean = l.trough, d.transit
	a.forgive(c.tolerance())
	*l = lull{lastAt: cmp.Or(l.joinedAt, l.fellAt)}
}

// learnLoss pools the lulls, each of which sees only a few losses.
func (o *ownNoise) learnLoss(l *lull, most fraction) {
	lost, loss := max(l.lost, 0), ratio(l.lost, l.passed)
	// The path's own loss is the same with and without us.
	if heavy := loss > lullDepth && lost > 4; !heavy || loss > l.lossBefore/2 && loss < 2*l.lossBefore+o.loss+lullDepth {
		keep := max(1-l.passed*max(o.loss, 2*loneLoss)/lossPackets, 0)
		o.passed, o.lost = o.passed*keep+l.passed, o.lost*keep+lost
	}
	o.loss = min(ratio(o.lost, o.passed+ratePackets), ratio(lost+2+2*math.Sqrt(lost), l.passed), most)
	o.lost = o.loss * (o.passed + ratePackets)
}
