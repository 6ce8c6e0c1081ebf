package cc

const (
	// firstFlight leaves unpaced, so that its spacing on arrival gives a rate.
	firstFlight packets = 16
	// flightGrowth is how much longer each flight is on a link that seems to be
	// ours alone. The pace follows the receiver's rate, so the window only
	// bounds the harm of a rate that a token bucket or a batch made too high.
	flightGrowth = 8
)

// startup lasts until the first congestion. A sender that its host or its
// application holds below the path's rate meets none, and stays in it.
type startup struct {
	over            bool
	capacity        perSecond // a guess, until the receiver has an estimate
	window          packets
	lost, delivered packets
	// empty is the handshake's transit time, if the first flight took much longer.
	empty     seconds
	calmAt    seconds
	congested seconds // for how much longer than calm
}

func (c *hybrid) followStart(f *Feedback, elapsed seconds) {
	s, a := &c.start, &c.arrival
	if s.lost += f.Passed - f.Delivered; a.rate == 0 && s.lost >= firstFlight/2 {
		// Too little of a flight survives to be timed.
		a.rate, c.tightAt = max(firstFlight/2/max(c.rtt, loneQueue), 1), c.now
		s.capacity = firstFlight * a.rate // the link is probably crowded
	}
	a.peak, s.delivered = max(a.peak, a.rate), s.delivered+f.Delivered
	lossy := s.lost > usualStep*s.delivered
	if slow := a.peak > 0 && a.peak*hostSlack < leastWindow; lossy || slow {
		c.delay.lower(s.empty) // flows that start together fill a queue before any has seen it empty
	}
	calm := c.delay.queue() < 2*loneQueue+c.rtt/8+2/max(a.rate, 1/SYN.Seconds()) &&
		a.loss() < usualStep*(1+c.share())/2
	if f.WindowLimited || s.window < flightGrowth*(f.InFlight+f.Delivered) {
		// A flight that others' packets spread out only doubles.
		if s.window += f.Delivered; calm && a.rate >= soleShare*a.peak {
			s.window += (flightGrowth - 2) * f.Delivered
		}
	}
	step := min(elapsed, SYN.Seconds())
	if calm || a.rate == 0 || small(f) {
		step = -step
	}
	s.congested = max(s.congested+step, 0)
	if s.congested == 0 {
		s.calmAt = c.now
	}
	// A delay that our window cannot have caused may be a stall, unless the next flight finds it too.
	if s.congested < hostSlack || !lossy && c.delay.queue()*a.peak > 2*s.window && c.now < s.calmAt+2*c.rtt {
		return
	}
	// The rate stands if it held up, was timed over more than one clump, and was
	// not taken at a queue that others had filled.
	switch {
	case c.share() > 1/margin && a.over > loneQueue/2 && (!lossy || c.delay.queue()*a.rate < 2*s.window):
		c.idleAt = c.now // the gaps between flights are not the path's doing
	case lossy:
		a.scale(min(max(s.delivered, firstFlight)/(a.rate*c.rtt), 1))
	default:
		a.scale(min(s.window/(a.rate*c.rtt), 1))
	}
	s.over, s.capacity, a.peak = true, max(s.capacity, a.peak), 0
	c.beginLull()
}

// startRate is above the receiver's, to find out whether that is the path's.
func (c *hybrid) startRate() perSecond {
	rate := c.arrival.rate
	if c.capacity == 0 {
		return margin * margin * rate
	}
	return max(margin*rate, min(2*rate, c.capacity))
}
