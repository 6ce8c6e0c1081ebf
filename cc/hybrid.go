package cc

import (
	"cmp"
	"time"
)

const (
	// hostSlack is how long a host may sit on reports before the window stops
	// the sender: two time slices of a busy scheduler.
	hostSlack = 20 * time.Millisecond
	// ringBytes bounds what that slack may put into the receiving host. It is
	// below what an AF_XDP ring or a well-sized socket buffer holds.
	ringBytes = 5 << 20
	// leastWindow lets a few small writes, or a probe pair and its successors,
	// leave whatever the rate.
	leastWindow = 16
	// leastRate is in packets per second, so that feedback never dries up.
	leastRate = 10.0
	// idleGap between two updates means that the connection had nothing to send.
	idleGap = 20 * SYN
)

// Hybrid is the default controller, and has no parameters. It finds the path's
// rate with a few packet trains, raises its rate by how far that is from the
// link's capacity, as DAIMD does, and on congestion falls to the rate that the
// receiver measured, as AIAD does. Congestion is a standing queue, or more loss
// than the path has without one. Beside a flow that keeps the queue full it
// behaves as CUBIC does.
type Hybrid struct{}

func (*Hybrid) params() []param { return nil }

// Factory returns a maker of such controllers.
func (Hybrid) Factory() (Factory, error) { return Default, nil }

type hybridMode uint8

const (
	starting  hybridMode = iota // hybrid_start.go
	cruising                    // hybrid_cruise.go
	competing                   // hybrid_compete.go
)

type hybrid struct {
	mode        hybridMode
	precise     bool
	silent      bool // nothing has arrived since a timeout
	packetBytes int
	rate        float64 // before any drain; zero until the first train is back
	capacity    float64 // the receiver's estimate
	lastRTT     time.Duration

	tick  tick
	meter deliveryMeter
	queue queueGauge
	loss  lossJudge
	burst burstLimit

	start   startup
	cruise  cruise
	siege   siege
	contest contest
}

// tick sums the feedback of about one SYN.
type tick struct {
	from, now      time.Duration
	reachedBefore  uint64
	sent, lossRuns float64
	arrived        span
	minRTT         time.Duration
	// What held the sender back: the application, the host or the window.
	idle, busy, blocked bool
}

func (t *tick) add(f *Feedback, arrived span) {
	t.now = f.Now
	t.sent += f.Sent
	t.arrived.add(arrived)
	t.lossRuns += lossRuns(f)
	t.minRTT = leastRTT(t.minRTT, f.MinRTT)
	t.idle = t.idle || f.AppLimited
	t.busy = t.busy || f.HostLimited
	t.blocked = t.blocked || f.WindowLimited
}

func (t *tick) length() time.Duration { return t.now - t.from }

// lossRuns counts the runs in f.Lost, taking those not listed to be like the rest.
func lossRuns(f *Feedback) float64 {
	listed := 0
	for _, loss := range f.Losses {
		listed += loss.Count
	}
	return float64(len(f.Losses)) * float64(f.Lost) / float64(max(listed, 1))
}

// leastRTT is min for round trips, where zero means none.
func leastRTT(a, b time.Duration) time.Duration {
	if a == 0 || b != 0 && b < a {
		return b
	}
	return a
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }

func (*hybrid) Name() string { return "hybrid" }

func (c *hybrid) Start(p Path) Decision {
	*c = hybrid{precise: p.Precise, packetBytes: p.PacketBytes}
	c.tick.from = p.Now
	c.queue.base = p.RTT
	c.start = startup{window: firstFlight, size: firstFlight}
	return c.decision()
}

func (c *hybrid) Update(f *Feedback) Decision {
	if f.PacketBytes != c.packetBytes {
		c.resize(f.PacketBytes)
	}
	if f.Capacity > 0 {
		c.capacity = f.Capacity
	}
	c.burst.wanted = f.HostBurst
	c.queue.base = leastRTT(c.queue.base, f.MinRTT)
	c.silent = c.silent && f.Delivered == 0
	if f.Timeout {
		c.onTimeout(f)
	}
	arrived := span{packets: f.Delivered, lost: float64(f.Lost), over: f.DeliveredOver}
	if f.LastRTT > 0 {
		arrived.rise, c.lastRTT = f.LastRTT-cmp.Or(c.lastRTT, f.LastRTT), f.LastRTT
	}
	if c.mode == starting {
		c.runStartup(f, arrived)
	}
	// Timers are late by turns, so a tick may be a little short.
	if c.tick.add(f, arrived); c.tick.length() >= SYN*3/4 {
		c.onTick(f)
		c.tick = tick{from: f.Now, reachedBefore: f.Reached}
	}
	return c.decision()
}

func (c *hybrid) onTick(f *Feedback) {
	t := &c.tick
	if t.length() > idleGap {
		// A pause is no evidence of spare capacity, nor of a queue.
		t.from = t.now - SYN
		c.cruise.quiet = min(c.cruise.quiet, 0)
		c.queue.forget()
		c.siege = siege{}
	}
	c.meter.add(t.arrived)
	c.queue.add(t.minRTT, c.queueLimit())
	c.judgeLoss(f)
	switch c.mode {
	case starting:
		c.watchStartup(f)
	case cruising:
		c.runCruise(f)
	case competing:
		c.runContest(f)
	}
}

// resize keeps the rate in bytes when the path proves narrower.
func (c *hybrid) resize(packetBytes int) {
	scale := float64(c.packetBytes) / float64(packetBytes)
	c.packetBytes = packetBytes
	c.rate *= scale
	c.capacity *= scale
	c.contest.window *= scale
	c.meter = deliveryMeter{}
	c.siege = siege{}
}

// onTimeout halves the rate once per outage. What the outage lost, and the
// rate measured across it, say nothing about the path that comes back.
func (c *hybrid) onTimeout(f *Feedback) {
	if !c.silent && c.rate > 0 {
		c.beginCruise(f, c.rate/2)
	}
	c.silent = true
	c.meter = deliveryMeter{skip: true, peak: c.meter.peak}
	c.loss.ignoreBefore(f.Next + 1)
	c.cruise.settledAt = f.Next + 1
}

// linkRate is the best guess at the bottleneck's capacity. What was delivered
// corrects an estimate that is too low or missing.
func (c *hybrid) linkRate() float64 { return max(c.capacity, c.meter.peak, leastRate) }

// queueLimit is the queueing delay that counts as congestion.
func (c *hybrid) queueLimit() time.Duration {
	limit := standingQueue + seconds(2/c.linkRate()) // a probe pair queues behind itself
	if !c.precise {
		// A plain ACK is late by up to the gap between two packets.
		limit += 2 * min(seconds(1/max(c.rate, leastRate)), SYN)
	}
	return limit
}

// guard is the window for a rate. It is wide enough to leave the pacer in
// charge, and stops the sender when the path or the receiver stops.
func (c *hybrid) guard(rate float64) float64 {
	trips, slack := 1.25, hostSlack
	if !c.precise {
		// A plain receiver is silent until a loss is repaired, perhaps twice.
		trips, slack = 3.25, hostSlack+2*SYN
	}
	rtt := max(c.queue.base, c.siege.floor())
	return float64(max(leastWindow, c.burst.wanted)) + trips*rate*rtt.Seconds() + min(rate*slack.Seconds(), float64(ringBytes/c.packetBytes))
}

func (c *hybrid) decision() Decision {
	var d Decision
	switch c.mode {
	case starting:
		d = Decision{Rate: c.rate, Window: c.start.window, Eager: true}
	case cruising:
		d = Decision{Rate: c.cruisePace(), Window: c.guard(c.rate)}
	case competing:
		d = c.contestDecision()
	}
	d.Burst = c.burstPackets(d.Rate)
	if c.silent {
		d.Window = min(d.Window, leastWindow)
	}
	return d
}
