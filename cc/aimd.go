package cc

import "errors"

// AIMD is the general AIMD(α, β) of Wang, Cai, Liu and Shen, "AIMD Congestion
// Control: Stability, TCP-friendliness, Delay Performance". The zero value is
// TCP Reno's (1, 0.5).
type AIMD struct {
	// Alpha (key alpha) is the packets added per round trip. The default is
	// WeightedAlpha(Beta, Weight).
	Alpha float64
	// Beta (key beta) is the share of the window that is kept on a loss. The
	// default is 0.5.
	Beta float64
	// Weight (key weight) asks for that many times the share of a Reno flow,
	// in place of Alpha. The default is 1.
	Weight float64
	// FirstWindow (key window) is in packets. The default is 10.
	FirstWindow float64
	// ECN (key ecn=on) asks routers for marks and takes them for losses.
	ECN bool
}

// FriendlyAlpha returns the α with which AIMD(α, beta) gets the same share as
// TCP Reno. It is the paper's equation 11.
func FriendlyAlpha(beta float64) float64 { return 3 * (1 - beta) / (1 + beta) }

// WeightedAlpha returns the α with which AIMD(α, beta) gets weight times the
// share of any TCP-friendly flow with the same round trip. It is the paper's
// equation 12.
func WeightedAlpha(beta, weight float64) float64 { return weight * weight * FriendlyAlpha(beta) }

func (s *AIMD) params() []param {
	return []param{
		number("alpha", &s.Alpha, 0, 0.0001, 10000),
		number("beta", &s.Beta, 0.5, 0.01, 0.999),
		number("weight", &s.Weight, 1, 0.01, 100),
		firstWindow(&s.FirstWindow),
		either("ecn", &s.ECN, "off", "on"),
	}
}

// Factory checks the parameters and returns a maker of such controllers.
func (s AIMD) Factory() (Factory, error) {
	if s.Alpha != 0 && s.Weight != 0 {
		return nil, errors.New("aimd: weight sets alpha: give one or the other")
	}
	if err := settle("aimd", s.params()); err != nil {
		return nil, err
	}
	if s.Alpha == 0 {
		s.Alpha = WeightedAlpha(s.Beta, s.Weight)
	}
	return func() Controller { return &aimd{AIMD: s} }, nil
}

type aimd struct {
	AIMD
	window tcpWindow
}

func (*aimd) Name() string { return "aimd" }

func (c *aimd) Start(p Path) Decision {
	c.window = newTCPWindow(p, c.FirstWindow)
	return c.window.decision(c.ECN)
}

func (c *aimd) Update(f *Feedback) Decision {
	w := &c.window
	w.observe(f)
	if f.Timeout || w.newLoss(f) || f.Marked > 0 && !w.recovering(f) {
		w.decrease(f, c.Beta*w.size)
	} else {
		w.grow(c.Alpha * w.advance(f))
	}
	return w.decision(c.ECN)
}
