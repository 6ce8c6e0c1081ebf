package cc

// MRAIMD is the Multi-Rate AIMD of Psaras, Dianati and Tafazolli, "Why Rely on
// Blind AIMDs?". Its increase itself increases, until ECN marks warn of
// congestion. A mark does not cut the window. Only an xdpudt receiver echoes
// marks.
//
// A zero field selects its default.
type MRAIMD struct {
	// Increase (key a) is the first value of a, the packets added per round
	// trip. The default is 1.
	Increase float64
	// Acceleration (key accel) is a′, which a gains per round trip. The
	// default is 0.5.
	Acceleration float64
	// MarkedAcceleration (key marked) is a′ after a mark. The default is 0.005.
	MarkedAcceleration float64
	// HoldRounds (key hold) is how many round trips without a mark bring a′
	// back, which the paper leaves open. The default is 1.
	HoldRounds int
	// Cut (key cut) is b, the share that a loss takes from both a and the
	// window. The default is 0.5.
	Cut float64
	// TimeoutIncrease (key timeout) is a after a timeout. The default is 0.5.
	TimeoutIncrease float64
	// FirstWindow (key window) is in packets. The default is 10.
	FirstWindow float64
}

func (s *MRAIMD) params() []param {
	return []param{
		number("a", &s.Increase, 1, 0.0001, 10000),
		number("accel", &s.Acceleration, 0.5, 1e-6, 1000),
		number("marked", &s.MarkedAcceleration, 0.005, 1e-6, 1000),
		count("hold", &s.HoldRounds, 1, 1000000),
		number("cut", &s.Cut, 0.5, 0.001, 0.99),
		number("timeout", &s.TimeoutIncrease, 0.5, 0.0001, 10000),
		firstWindow(&s.FirstWindow),
	}
}

// Factory checks the parameters and returns a maker of such controllers.
func (s MRAIMD) Factory() (Factory, error) {
	if err := settle("mraimd", s.params()); err != nil {
		return nil, err
	}
	return func() Controller { return &mraimd{MRAIMD: s, a: s.Increase} }, nil
}

type mraimd struct {
	MRAIMD
	window   tcpWindow
	a        float64
	hold     int    // round trips left until a′ is back
	roundEnd uint64 // the first packet sent after the current one began
}

func (*mraimd) Name() string { return "mraimd" }

func (c *mraimd) Start(p Path) Decision {
	c.window = newTCPWindow(p, c.FirstWindow)
	return c.window.decision(true)
}

func (c *mraimd) Update(f *Feedback) Decision {
	w := &c.window
	w.observe(f)
	if f.Marked > 0 {
		c.hold, c.roundEnd = c.HoldRounds, f.Next
	} else if c.hold > 0 && f.Reached > c.roundEnd {
		c.hold, c.roundEnd = c.hold-1, f.Next
	}
	switch {
	case f.Timeout:
		c.a = c.TimeoutIncrease
		w.decrease(f, (1-c.Cut)*w.size)
	case w.newLoss(f):
		c.a *= 1 - c.Cut
		w.decrease(f, (1-c.Cut)*w.size)
	case w.size < w.limit:
		c.increase(w.advance(f))
	}
	return w.decision(true)
}

// increase is equation 1, summed over the packets of a report.
func (c *mraimd) increase(rounds float64) {
	acceleration := c.Acceleration
	if c.hold > 0 {
		acceleration = c.MarkedAcceleration
	}
	c.window.grow((c.a + acceleration*rounds/2) * rounds)
	c.a += acceleration * rounds
}
