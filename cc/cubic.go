package cc

import (
	"math"
	"time"
)

// CUBIC is the algorithm of RFC 9438, the default of most TCP stacks. After a
// loss the window returns along a cubic curve to where the loss happened,
// lingers there, and then grows ever faster.
//
// A zero field selects its default.
type CUBIC struct {
	// C (key c) scales the curve, in packets per second cubed. The default is 0.4.
	C float64
	// Beta (key beta) is the share of the window that is kept on a loss. The
	// default is 0.7.
	Beta float64
	// FirstWindow (key window) is in packets. The default is 10.
	FirstWindow float64
	// NoFastConvergence (key fast=off) keeps a flow whose share is shrinking
	// from aiming lower still. It suits a flow that has its path to itself.
	NoFastConvergence bool
	// NoHyStart (key hystart=off) lets the first slow start run until a loss,
	// in place of RFC 9406's HyStart++.
	NoHyStart bool
	// ECN (key ecn=on) asks routers for marks and takes them for losses.
	ECN bool
}

func (s *CUBIC) params() []param {
	return []param{
		number("c", &s.C, 0.4, 0.001, 1000),
		number("beta", &s.Beta, 0.7, 0.01, 0.999),
		firstWindow(&s.FirstWindow),
		either("fast", &s.NoFastConvergence, "on", "off"),
		either("hystart", &s.NoHyStart, "on", "off"),
		either("ecn", &s.ECN, "off", "on"),
	}
}

// Factory checks the parameters and returns a maker of such controllers.
func (s CUBIC) Factory() (Factory, error) {
	if err := settle("cubic", s.params()); err != nil {
		return nil, err
	}
	return func() Controller { return &cubic{CUBIC: s} }, nil
}

type cubic struct {
	CUBIC
	cubicState
	undo     cubicState // from before a decrease that may prove spurious
	spurious spuriousWatch
	hystart  hystart

	// use covers this round trip and the one before.
	use      [2]windowUse
	roundEnd uint64
	// As of the previous Update:
	now      time.Duration
	inFlight float64
}

// cubicState is what a decrease changes. Windows are in packets.
type cubicState struct {
	window tcpWindow
	peak   float64 // W_max, or zero to start the curve at its plateau
	prior  float64 // cwnd_prior
	reno   float64 // W_est, or zero until congestion avoidance begins
	// curveSeconds is t − K, which leaves out any time that the window went unused.
	curveSeconds float64
}

// windowUse is how much of the window a round trip needed.
type windowUse struct {
	flight float64 // the most packets in flight
	full   bool
}

func (*cubic) Name() string { return "cubic" }

func (c *cubic) Start(p Path) Decision {
	c.window, c.spurious, c.now = newTCPWindow(p, c.FirstWindow), newSpuriousWatch(p), p.Now
	return c.window.decision(c.ECN)
}

func (c *cubic) Update(f *Feedback) Decision {
	w := &c.window
	if c.spurious.cleared(f) && w.size < c.undo.window.size {
		c.cubicState = c.undo
	}
	w.observe(f)
	newRound := c.noteUse(f)
	marked := f.Marked > 0 && !w.recovering(f)
	switch {
	case f.Timeout || marked || w.newLoss(f):
		c.decrease(f)
	case w.size < w.threshold:
		c.slowStart(f, newRound)
	case !w.recovering(f) && (c.use[0].full || c.use[1].full):
		c.avoid(f)
	}
	if f.Marked > 0 {
		c.spurious.dismiss()
	}
	c.now, c.inFlight = f.Now, f.InFlight
	return w.decision(c.ECN)
}

// noteUse reports whether f begins a round trip.
func (c *cubic) noteUse(f *Feedback) bool {
	newRound := f.Reached > c.roundEnd
	if newRound {
		c.use, c.roundEnd = [2]windowUse{1: c.use[0]}, f.Next
	}
	c.use[0].flight = max(c.use[0].flight, c.inFlight+f.Sent, f.InFlight)
	c.use[0].full = c.use[0].full || f.WindowLimited
	return newRound
}

func (c *cubic) flight() float64 { return max(c.use[0].flight, c.use[1].flight) }

// decrease answers a congestion event or a timeout: sections 4.6 to 4.8.
func (c *cubic) decrease(f *Feedback) {
	w := &c.window
	if !c.spurious.watching() {
		c.undo = c.cubicState
	}
	// Timeouts in a row are one episode.
	if !f.Timeout || w.size > 1 {
		c.spurious.begin(f)
		c.prior = w.size
	}
	switch {
	case f.Timeout:
		c.peak = 0
	case w.size < c.peak && !c.NoFastConvergence:
		c.peak = w.size * (1 + c.Beta) / 2
	default:
		c.peak = w.size
	}
	c.reno = 0
	w.decrease(f, c.Beta*min(w.size, c.flight()))
}

func (c *cubic) slowStart(f *Feedback, newRound bool) {
	w, step := &c.window, f.Delivered
	if math.IsInf(w.threshold, 1) && !c.NoHyStart {
		if step *= c.hystart.growth(f, newRound); c.hystart.done() {
			w.threshold, c.prior = w.size, w.size
		}
	}
	// A sender that does not fill its window has not tested a larger one.
	w.grow(max(min(step, min(w.threshold, 2*c.flight())-w.size), 0))
}

// avoid is congestion avoidance: sections 4.2 to 4.5.
func (c *cubic) avoid(f *Feedback) {
	w := &c.window
	switch {
	case c.reno == 0:
		c.reno, c.peak = w.size, max(c.peak, w.size)
		c.curveSeconds = -math.Cbrt((c.peak - w.size) / c.C)
	case c.inFlight > 0 || !f.AppLimited:
		c.curveSeconds += (f.Now - c.now).Seconds()
	}
	rounds, alpha := min(f.Delivered/w.size, 1), FriendlyAlpha(c.Beta)
	if c.reno >= c.prior {
		alpha = 1
	}
	c.reno += alpha * rounds
	if c.curve(0) < c.reno {
		w.grow(max(c.reno-w.size, 0))
		return
	}
	target := min(max(c.curve(w.rttSeconds), w.size), 1.5*w.size)
	w.grow((target - w.size) * rounds)
}

// curve is W_cubic, so many seconds from now.
func (c *cubic) curve(seconds float64) float64 {
	t := c.curveSeconds + seconds
	return c.C*t*t*t + c.peak
}
