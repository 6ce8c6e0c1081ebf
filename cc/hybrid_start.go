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
	over      bool
	window    packets
	lost      packets
	congested seconds // for how much longer than calm
}

func (c *hybrid) followStart(f *Feedback, elapsed seconds) {
	s, a := &c.start, &c.arrival
	if s.lost += f.Passed - f.Delivered; a.rate == 0 && s.lost >= firstFlight/2 {
		// Too little of a flight survives to be timed.
		a.rate, c.tightAt = max(firstFlight/2/max(c.rtt, loneQueue), 1), c.now
	}
	a.peak = max(a.peak, a.rate)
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
	if s.congested < hostSlack {
		return
	}
	if c.share() > soleShare {
		c.idleAt = c.now // the gaps between flights are not the path's doing
	} else {
		// Among others, a short flight's rate is not one that could be kept up.
		a.scale(min(2*s.window/(a.rate*c.rtt), 1))
	}
	s.over, a.peak = true, 0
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
