package cc

import "time"

const (
	// firstFlight leaves unpaced, so that its spacing on arrival shows the
	// bottleneck. It is QUIC's and TCP's first window in large deployments.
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
	arrived           span
	lost              float64
	firstRTT, lastRTT time.Duration
}

func (c *hybrid) runStartup(f *Feedback) {
	s := &c.start
	s.blocked = s.blocked || f.WindowLimited
	if s.arrived.over > 0 && f.DeliveredOver > max(c.queue.base/2, 4*s.arrived.over) && c.queue.base > standingQueue {
		// The flight's tail was lost or held back, and this came a round trip later.
		c.endFlight(f)
		return
	}
	if s.reached > s.first {
		s.arrived.add(f.Delivered, f.DeliveredOver)
		s.lost += float64(f.Lost)
	} else {
		s.firstRTT = f.LastRTT
	}
	if f.LastRTT > 0 {
		s.lastRTT = f.LastRTT
	}
	s.reached = f.Reached
	switch {
	case float64(f.Reached) >= float64(s.first)+s.size:
		c.endFlight(f)
	case f.InFlight == 0 && f.AppLimited && !s.blocked:
		c.beginFlight(f, s.window) // a pause inside a flight would spoil it
	}
}

// hindered reports whether the flight arrived more slowly than it was sent. The
// time that it took to send is that of its arrival less the growth of the round
// trip, which holds also where the host or the application set the pace.
func (s *startup) hindered() bool {
	sending := s.arrived.over - (s.lastRTT - s.firstRTT)
	return s.arrived.rate() > 0 && s.firstRTT > 0 &&
		s.arrived.rate()*sending.Seconds() < keptUp*(s.arrived.packets+s.lost)
}

func (c *hybrid) endFlight(f *Feedback) {
	s := &c.start
	measured, rtt := s.arrived.rate(), max(c.queue.base, time.Microsecond)
	window, paced := s.window, c.rate > 0
	switch {
	case s.hindered() && (paced || c.precise):
		window *= flightGrowth
		if c.capacity == 0 {
			c.capacity = measured // until the receiver has seen enough to say
		}
		// On a short path a host's jitter looks the same, and it is cheap to go
		// on until a queue stands.
		if paced && rtt > standingQueue && lastJump*s.window >= measured*rtt.Seconds() {
			c.beginCruise(f, measured)
			return
		}
		c.rate = overdrive * measured
	case !paced:
		window *= blindGrowth
		c.rate = window / rtt.Seconds()
	default:
		if s.blocked {
			window *= blindGrowth
		}
		c.rate = max(c.rate, 2*measured, min(c.capacity, blindGrowth*measured))
	}
	c.rate = max(c.rate, leastRate)
	c.beginFlight(f, min(window, max(c.guard(c.rate), firstFlight)))
}

// beginFlight sizes a flight to last a quarter of a round trip, and long enough
// for several reports, if the window allows.
func (c *hybrid) beginFlight(f *Feedback, window float64) {
	length := max(c.queue.base/4, time.Millisecond)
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
	// On a long path the flights see congestion first, and their own queue and
	// loss must not be counted again.
	flying := c.queue.base > standingQueue && !c.cruise.underused()
	if c.rate == 0 || flying || !c.queue.full && !c.loss.congested() {
		return
	}
	if c.cruise.underused() && !c.loss.congested() {
		return
	}
	rate := c.rate
	if measured := c.meter.recent().rate(); measured > 0 && !c.cruise.underused() {
		rate = min(rate, measured)
	}
	c.beginCruise(f, rate)
}
