package cc

import (
	"math"

	"github.com/xdpudt/xdpudt/pacing"
)

// The model is arithmetic on these, so they are plain numbers.
type (
	seconds   = float64
	packets   = float64
	perSecond = float64 // packets
	fraction  = float64
)

const (
	// loneQueue and lonePackets are about the queue that a lone flow keeps, so
	// that a late packet does not idle the link.
	loneQueue   seconds = 0.0015
	lonePackets packets = 3
	// loneLoss is the loss that a flow causes where the queue is shorter than
	// that. N flows cause √N + N/10 times as much: the flatter that is, the
	// longer chance keeps their shares apart.
	loneLoss fraction = 0.005
	// rivalLoss is the most that a flow puts up with to keep its share beside
	// one that ignores loss. Holding 40% against BBR version 1 costs about 8%.
	rivalLoss fraction = 0.25
	// Above soleShare of the link no other flow can cause much loss. Above
	// fewShare there are too few others to be a crowd.
	soleShare, fewShare fraction = 0.65, 0.18
	// leastShare bounds the queue and the loss that a wrong capacity can cause.
	leastShare fraction = 1.0 / 256
	// mostLoss is the most that is ever taken for the path's own.
	mostLoss fraction = 0.25
	// margin lifts a limit above the noise of the measurement behind it.
	margin = 1.25
	// usualStep bounds the increase in one round trip, and greatestStep does
	// once the link has long seemed idle. The latter also bounds the decrease.
	usualStep    fraction = 0.125
	greatestStep fraction = 0.5
	// probeTrips without a queue would double the rate each round trip.
	probeTrips = 12
	// leastWindow lets a probe pair and its successors leave at any rate.
	leastWindow packets = 4

	// hostSlack is how long a host may sit on packets or reports: two time
	// slices of a busy scheduler. Nothing shorter is a round trip to the model.
	hostSlack seconds = 0.02
	// ringBytes bounds what that slack may put into the receiving host. It is
	// below what an AF_XDP ring or a well-sized socket buffer holds.
	ringBytes = 5 << 20
	// tightBurst is the length of a burst where the queue cannot hold more.
	// Shorter ones would cost a wake-up for each packet.
	tightBurst seconds = 25e-6
)

// Hybrid is the default controller, and has no parameters. As AIAD does, it sends
// at the rate that the receiver measured. As DAIMD does, it adds the more the
// further that is from the link's capacity. About once a second it takes its
// own packets out of the queue, and what delay and loss remain then are not
// counted as congestion. docs/hybrid.md has the model.
type Hybrid struct{}

func (*Hybrid) params() []param { return nil }

// Factory returns a maker of such controllers.
func (Hybrid) Factory() (Factory, error) { return Default, nil }

type hybrid struct {
	precise  bool
	now, rtt seconds
	capacity perSecond // the receiver's estimate
	idleAt   seconds   // when the application last ran dry
	tightAt  seconds   // when packets were last lost at a queue too short to see
	brim     seconds   // the transit time at the last loss
	// Until yieldUntil, room on the link may be that of slower flows' lulls.
	yieldUntil seconds
	spare      float64 // round trips for which the link has seemed to have room

	arrival arrivalGauge
	delay   delayGauge
	own     ownNoise
	start   startup
	lull    lull
}

func (*hybrid) Name() string { return "hybrid" }

func (c *hybrid) Start(p Path) Decision {
	*c = hybrid{precise: p.Precise, now: p.Now.Seconds(), rtt: p.RTT.Seconds(), idleAt: -1}
	c.tightAt, c.brim = math.Inf(-1), math.Inf(-1)
	c.start.window, c.start.empty = max(firstFlight, p.Flight), math.Inf(1)
	return Decision{Window: c.start.window, Eager: true}
}

func (c *hybrid) Update(f *Feedback) Decision {
	c.now = f.Now.Seconds()
	if f.Capacity > 0 {
		c.capacity = f.Capacity
	}
	if f.AppLimited && !f.WindowLimited {
		c.idleAt = c.now
	}
	c.lull.packets -= f.Sent
	if packets(f.Acked) > flightGrowth*firstFlight {
		// A far higher one is a clump's, or the receiver would have confirmed it by now.
		c.start.capacity = min(c.start.capacity, 4*c.arrival.rate)
	}
	if f.MinRTT > 0 {
		c.measure(f)
	}
	// Where nothing gets through there is no rate to measure.
	if f.Timeout && c.now-f.SeenSentAt.Seconds() > 4*c.trip() || f.Passed > leastWindow && f.Delivered == 0 {
		c.arrival.scale(1 / margin)
	}
	return c.decide(f)
}

// small is true of a conversation, which others' queues should not slow.
func small(f *Feedback) bool { return f.AppLimited && f.InFlight < firstFlight }

func (c *hybrid) measure(f *Feedback) {
	d, a := &c.delay, &c.arrival
	floor := d.floor
	if grown := f.MinRTT.Seconds() - c.rtt; !d.started && c.rtt > 0 && grown > c.rtt+2*hostSlack {
		c.start.empty = f.MinTransit.Seconds() - grown
	}
	c.rtt = f.RTT.Seconds()
	elapsed := d.add(c.now, f, max(f.Passed-f.Delivered, 0)/max(a.rate, 1), c.start.over)
	if c.followLull(f) {
		return
	}
	// What the application left unsent says nothing about the path.
	full := f.SeenSentAt.Seconds() > c.idleAt
	congested := d.queue() > 2*c.target() && f.InFlight > firstFlight && !c.lull.on || a.sureLoss() > c.tolerance()
	a.add(f, d.transit-d.base(), c.rateSpan(), c.lossSpan(), full || congested && a.rate > 0)
	if !c.start.over {
		c.followStart(f, elapsed)
		return
	}
	if c.lull.on {
		return
	}
	a.age(elapsed, c.trip())
	if f.Passed-f.Delivered >= 1 {
		c.brim = d.transit
	} else if fall := c.brim - d.transit; fall > loneQueue+2/a.rate && fall > d.transit-d.base() {
		a.forgive(c.own.loss) // it was a queue's overflow, and that queue has halved
	}
	if d.floor < floor-loneQueue/2 {
		c.lull.lastAt = f.SeenSentAt.Seconds() // others' lull went deeper than ours
	}
	low := d.follow(elapsed, c.trip(), loneQueue+1/c.link())
	if c.lossy() && d.transit-d.base() < loneQueue {
		c.tightAt = c.now
	}
	switch {
	case d.queue() > c.target() || c.lossy() || c.now < c.yieldUntil || a.lasting > 2*c.own.loss+lullDepth/2 || c.now < c.idleAt+c.trip():
		c.spare = 0
	case d.queue() > c.target()/2:
		c.spare = max(c.spare-elapsed/c.trip(), 0)
	default:
		c.spare += elapsed / c.trip()
	}
	c.considerLull(f, elapsed, low)
}

// rateSpan is the time over which the receiver's rate is averaged.
func (c *hybrid) rateSpan() seconds {
	enough := min(ratePackets/max(c.arrival.rate, 1), 4*(c.rtt+hostSlack))
	if !c.start.over {
		return max(enough, loneQueue, min(c.rtt/8, SYN.Seconds()))
	}
	return max(enough, hostSlack, c.rtt/2, min(2*jitterRange*c.delay.jitter, 2*hostSlack)) + c.delay.jitter/2
}

// lossSpan is the packets over which loss is averaged. A crowd needs more, since
// its shares hang on small differences.
func (c *hybrid) lossSpan() packets {
	if !c.start.over {
		return lossPackets
	}
	return min(lossPackets/math.Sqrt(c.share()), max(lossPackets/2, 2*lullPeriod*c.arrival.rate))
}

// wait is the queue that the next packet will find: the last one seen, and what
// has been sent since beyond the receiver's rate. Late reports do not move it.
func (c *hybrid) wait(f *Feedback) seconds {
	seen := c.delay.queue()
	if c.now < c.idleAt+c.rtt {
		return seen
	}
	since := f.InFlight*(1-c.arrival.loss())/c.arrival.rate - (c.now - f.SeenSentAt.Seconds())
	return seen + max(since, -c.trip()*max(c.share(), 0.25))
}

// gain is the sending rate over the receiver's.
func (c *hybrid) gain(f *Feedback) float64 {
	a := &c.arrival
	onePacket := min(1/(a.rate*(c.rtt+hostSlack)), 1)
	step := min((c.target()-c.wait(f))/c.trip(), max(usualStep, onePacket))
	if c.spare > 0 && c.delay.queue() <= c.target()/2 {
		// Return to a rate that the path has carried, and then look beyond it,
		// the sooner the further off the capacity is.
		back := min(c.spare/2, 1) * math.Log(max(a.peak/a.rate, 1)) / 3
		beyond := c.spare / probeTrips * (1 - math.Log(c.share())/2)
		step = max(step, loneLoss) + min(back+beyond*beyond, greatestStep)
	}
	if small(f) {
		step = max(step, 0)
	}
	tolerance := c.tolerance()
	gain := (1 + max(step, -greatestStep)) / (1 - min(a.loss(), tolerance))
	sure, held := a.sureLoss(), c.lossy()
	if !c.contested() && (c.now < c.yieldUntil || held && c.queued(c.delay.transit) && c.share() < 1/margin) {
		sure, held = a.loss(), true // among others, an allowance for chance would favour the fast
	}
	if held || sure > tolerance {
		gain = min(gain, max((1+tolerance-sure)/max(1-a.loss(), greatestStep), 1/margin))
	}
	return gain
}

func (c *hybrid) decide(f *Feedback) Decision {
	rate := c.arrival.rate
	if rate == 0 {
		return Decision{Window: c.start.window, Eager: true}
	}
	var d Decision
	switch {
	case !c.start.over:
		d = Decision{Rate: c.startRate(), Eager: true}
		d.Window = min(c.start.window, c.guard(f, d.Rate))
	case c.lull.holding():
		d = Decision{Rate: rate * c.lullGain(f), Window: c.guard(f, rate)}
	default:
		d.Rate = rate * c.gain(f)
		d.Window = c.guard(f, max(d.Rate, rate))
	}
	d.Rate = max(d.Rate, 1)
	// Bursts shrink for a queue that cannot hold them, and grow back in time.
	tight := d.Rate * tightBurst * math.Exp((c.now-c.tightAt)/(memory/2))
	d.Burst = int(max(min(float64(max(pacing.Burst(d.Rate), f.HostBurst)), tight), 1))
	return d
}

// guard is the window. It leaves the pacer in charge, and stops the sender when
// the path or the receiver stops.
func (c *hybrid) guard(f *Feedback, rate perSecond) packets {
	trips := 2.0
	if !c.precise {
		trips = 3.25 // a plain receiver is silent until a loss is repaired, perhaps twice
	}
	rtt := max(c.rtt-max(c.delay.queue(), 0), 0) + c.target()
	return max(leastWindow, float64(f.HostBurst)) + trips*rate*rtt + min(rate*hostSlack, float64(ringBytes/f.PacketBytes))
}
