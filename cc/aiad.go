package cc

import "time"

// AIAD is the additive increase with adaptive decrease of Xu and Ansari,
// "Stability and Fairness of Rate Estimation-Based AIAD Congestion Control in
// TCP". A loss sets the window to the measured rate times the propagation
// delay, so a random loss costs little.
//
// A zero field selects its default.
type AIAD struct {
	// ACKRate (key estimator=ack) takes the rate from the spacing of
	// acknowledgements (κ), which a congested return path inflates. It is for
	// comparison. The default, estimator=receiver, is the arrival rate (φ).
	ACKRate bool
	// Increase (key increase) is the packets added per round trip. The default
	// is 1.
	Increase float64
	// Smoothing (key smoothing) is the time constant of the rate's low-pass
	// filter. The default is two round trips, and at least SYN.
	Smoothing time.Duration
	// FirstWindow (key window) is in packets. The default is 10.
	FirstWindow float64
}

func (s *AIAD) params() []param {
	return []param{
		either("estimator", &s.ACKRate, "receiver", "ack"),
		number("increase", &s.Increase, 1, 0.0001, 10000),
		duration("smoothing", &s.Smoothing, 0, time.Millisecond, time.Minute),
		firstWindow(&s.FirstWindow),
	}
}

// Factory checks the parameters and returns a maker of such controllers.
func (s AIAD) Factory() (Factory, error) {
	if err := settle("aiad", s.params()); err != nil {
		return nil, err
	}
	return func() Controller { return &aiad{AIAD: s} }, nil
}

type aiad struct {
	AIAD
	window      tcpWindow
	precise     bool
	propagation time.Duration // d, the least round trip seen
	lastReport  time.Duration
	reportGap   time.Duration // smoothed
	packets     float64       // delivered, and not yet part of a sample
	rate        lowPass
}

func (*aiad) Name() string { return "aiad" }

func (c *aiad) Start(p Path) Decision {
	c.window = newTCPWindow(p, c.FirstWindow)
	c.precise, c.propagation, c.lastReport = p.Precise, p.RTT, p.Now
	return c.window.decision(false)
}

func (c *aiad) Update(f *Feedback) Decision {
	w := &c.window
	w.observe(f)
	if f.MinRTT > 0 && (c.propagation == 0 || f.MinRTT < c.propagation) {
		c.propagation = f.MinRTT
	}
	if f.Delivered > 0 {
		c.estimate(f)
	}
	if f.Timeout || w.newLoss(f) {
		w.decrease(f, c.rate.value*c.delay().Seconds())
	} else {
		w.grow(c.Increase * w.advance(f))
	}
	return c.decision(f)
}

// EstimatedRate returns r in packets per second, for the simulator to plot.
func (c *aiad) EstimatedRate() float64 { return c.rate.value }

// delay is how long a packet counts against the window on an empty path. The
// paper's receiver answers at once. Ours holds a packet for up to the time
// between reports, and without that each loss would cut the rate.
func (c *aiad) delay() time.Duration { return c.propagation + c.reportGap }

// decision paces a window over the same longer loop, so that a loss brings the
// rate to r and the allowance for reports never stands in a queue.
func (c *aiad) decision(f *Feedback) Decision {
	w := &c.window
	d := w.decision(false)
	if w.size >= w.threshold && f.RTT > 0 {
		d.Rate = w.size / (f.RTT + c.reportGap).Seconds()
	}
	return d
}

func (c *aiad) estimate(f *Feedback) {
	c.packets += f.Delivered
	over := f.DeliveredOver
	if c.ACKRate {
		over = f.Now - c.lastReport
	}
	if over <= 0 {
		return
	}
	sample := c.packets / over.Seconds()
	if !c.ACKRate && !c.precise && f.ArrivalRate > 0 {
		// A plain receiver's clock shows only in the rate that it reports.
		sample = f.ArrivalRate
	}
	smoothing := c.Smoothing
	if smoothing == 0 {
		smoothing = max(2*f.RTT, SYN)
	}
	c.rate.add(sample, over, smoothing)
	c.reportGap += (min(f.Now-c.lastReport, 2*SYN) - c.reportGap) / 8
	c.packets, c.lastReport = 0, f.Now
}

// lowPass is a first-order filter for samples at uneven times, discretised by
// the trapezoid rule as in TCP Westwood, on which the paper builds.
type lowPass struct{ value, previous float64 }

func (l *lowPass) add(sample float64, elapsed, timeConstant time.Duration) {
	gain := min(2*elapsed.Seconds()/(2*timeConstant+elapsed).Seconds(), 1)
	l.value += gain * ((sample+l.previous)/2 - l.value)
	l.previous = sample
}
