package cc

import (
	"cmp"
	"time"
)

const (
	// firstFlight leaves unpaced, so that its spacing on arrival shows the
	// bottleneck. It is the least that spans several reports.
	firstFlight = 32
	// flightGrowth is how much longer a flight may be than the one that
	// measured its pace. It bounds the harm of a measurement that a token
	// bucket or a batching receiver made too high.
	flightGrowth = 16
	// lastJump is the same for the step from a paced flight, which has confirmed
	// an earlier measurement, to sending without pause.
	lastJump = 4 * flightGrowth
	// blindGrowth takes its place where nothing could be measured.
	blindGrowth = 4
	// flightsPerTrip makes a flight short enough to be measured before much
	// more has been sent at its pace.
	flightsPerTrip = 4
	// overdrive is how much faster than the measured rate a flight is sent, to
	// find out whether that rate is the path's.
	overdrive = 1.5
	// keptUp is the share of the sending rate above which a flight is taken to
	// have passed unhindered. It lies halfway between 1 and 1/overdrive.
	keptUp = (1 + 1/overdrive) / 2
)

// startup sends flights, each paced by what the receiver measured of the one
// before. A flight that is too fast is still short, so it costs little.
type startup struct {
	window float64
	// The flight is the size packets from first on.
	first   uint64
	size    float64
	blocked bool // the window held it back
	reached uint64
	// arrived leaves out the first report, whose time covers the pause before
	// the flight.
	arrived span
}

func (c *hybrid) runStartup(f *Feedback, arrived span) {
	s := &c.start
	s.blocked = s.blocked || f.WindowLimited
	if s.arrived.over > 0 && arrived.over > max(c.queue.base/2, 4*s.arrived.over) && c.longPath() {
		// The flight's tail was lost or held back, and this came a round trip later.
		c.endFlight(f)
		return
	}
	if s.reached > s.first {
		s.arrived.add(arrived)
	}
	s.reached = f.Reached
	switch {
	case float64(f.Reached) >= float64(s.first)+s.size:
		c.endFlight(f)
	case f.InFlight == 0 && f.AppLimited && !s.blocked:
		c.beginFlight(f, s.window) // a pause inside a flight would spoil it
	}
}

// longPath is false where a host's jitter is as long as a flight. There a flight
// proves nothing, and it is cheap to go on until a queue stands.
func (c *hybrid) longPath() bool { return c.queue.base > standingQueue }

func (c *hybrid) endFlight(f *Feedback) {
	s := &c.start
	measured, hindered := s.arrived.rate(), s.arrived.passed() < keptUp
	if c.rate == 0 && (s.arrived.packets < firstFlight/4 || !c.precise) {
		// Too few reports covered the first flight, but the receiver timed it too.
		measured, hindered = f.ArrivalRate, f.ArrivalRate > 0
	}
	rtt := max(c.queue.base, time.Microsecond).Seconds()
	if c.rate > 0 && measured == 0 {
		measured = c.meter.recent().rate() // one report covered the whole flight
	}
	if c.rate > 0 && c.longPath() && measured > 0 {
		// A flow that already fills its round trip must heed lesser signs as well.
		congested := (c.queue.full || c.loss.congested()) && !c.cruise.underused()
		if trip := measured * rtt; hindered && lastJump*s.window >= trip || congested && s.window >= trip {
			c.beginCruise(f, measured)
			return
		}
	}
	window := s.window
	switch {
	case hindered:
		window *= flightGrowth
		c.rate = overdrive * measured
		c.capacity = cmp.Or(c.capacity, measured) // until the receiver has seen enough
	case c.rate == 0:
		window *= blindGrowth
		c.rate = flightsPerTrip * window / rtt
	default:
		if s.blocked {
			window *= blindGrowth
		}
		c.rate = max(c.rate, 2*measured, min(overdrive*c.capacity, blindGrowth*measured))
	}
	c.rate = max(c.rate, leastRate)
	c.beginFlight(f, min(window, max(c.guard(c.rate), firstFlight)))
}

// beginFlight sizes a flight to be a part of a round trip, and long enough
// for several reports, if the window allows.
func (c *hybrid) beginFlight(f *Feedback, window float64) {
	length := max(c.queue.base/flightsPerTrip, time.Millisecond)
	if !c.precise {
		length = max(length, 3*SYN)
	}
	size := max(min(c.rate*length.Seconds(), window-f.InFlight), firstFlight)
	c.start = startup{window: window, first: f.Next, size: size, reached: f.Reached}
}

// watchStartup ends the start on congestion. A sender that its host or its
// application holds below the path's rate meets none, and stays in it.
func (c *hybrid) watchStartup(f *Feedback) {
	c.cruise.noteUse(&c.tick, c.rate)
	switch {
	case c.rate == 0:
	case c.cruise.underused():
		// The queue is somebody else's, but loss may come from our bursts.
		if c.loss.congested() {
			c.rate = min(c.rate, max(c.rate/2, firstFlight/max(c.queue.base, SYN).Seconds()))
			c.loss.ignoreBefore(f.Next)
		}
	case !c.longPath() && (c.queue.full || c.loss.congested()):
		c.beginCruise(f, min(c.rate, c.delivered()))
	}
}
