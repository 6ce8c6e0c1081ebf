package cc

import "math"

const (
	// bbrBeta is the least share of a bound that one round's losses leave.
	bbrBeta = 0.7
	// bbrHeadroom is the share of longFlight that cruising leaves to others.
	bbrHeadroom = 0.15
	// bbrStartupRuns of losses in one round are more than a stray burst.
	bbrStartupRuns = 6
)

// bbrBounds are the limits that losses have set. Each is infinite until then.
type bbrBounds struct {
	longFlight             float64 // inflight_longterm: where a probe lost too much
	shortRate, shortFlight float64 // bw_shortterm and inflight_shortterm: until the next probe
}

var bbrUnbounded = bbrBounds{math.Inf(1), math.Inf(1), math.Inf(1)}

// bbrLosses is the answer to loss: sections 5.5.10 and 5.5.11.
type bbrLosses struct {
	bbrBounds
	probing   bool // reports are on a probe that has not lost too much yet
	probeLost bool // prev_probe_too_high

	// A loss starts a round trip of its own, which ends at lossRoundEnd.
	lossRoundEnd             float64
	roundLosses              int // runs
	latestRate, latestFlight float64

	spurious   spuriousWatch
	undo       bbrBounds
	endedProbe bool // the losses in doubt ended ProbeBW_UP
}

func (c *bbr) tooHigh(rs rateSample) bool { return rs.lost > c.LossThreshold*rs.inFlight }

func (c *bbr) flightWithHeadroom() float64 {
	return max(min(c.longFlight-1, (1-bbrHeadroom)*c.longFlight), bbrMinWindow)
}

func (c *bbr) noteLosses(f *Feedback) {
	if c.spurious.cleared(f) {
		c.undoLosses()
	}
	firstInRound := f.Lost > 0 && c.roundLosses == 0
	if firstInRound {
		c.lossRoundEnd = c.sampler.delivered
	}
	if (firstInRound || f.Timeout && c.timeoutEnd == 0) && !c.spurious.watching() {
		c.spurious.begin(f)
		c.undo, c.endedProbe = c.bbrBounds, false
	}
	c.roundLosses += len(f.Losses)

	s := &c.sampler
	total := s.lost + float64(f.Lost)
	for _, loss := range f.Losses {
		end := loss.First + uint64(loss.Count)
		for n := loss.First; n < end && c.probing; n++ {
			s.lost++
			if rs, ok := s.lostSample(n); ok && c.tooHigh(rs) {
				c.stopProbe(f, rs)
			}
		}
		s.lostBelow = max(s.lostBelow, end)
	}
	s.lost = total
}

// stopProbe takes the lost packet with which a probe passed the threshold.
func (c *bbr) stopProbe(f *Feedback, rs rateSample) {
	c.probing, c.probeLost = false, true
	if !rs.appLimited {
		// The flight of which the threshold's share would have been lost.
		flight := (rs.inFlight - rs.lost) / (1 - c.LossThreshold)
		c.longFlight = max(flight, bbrBeta*c.targetFlight())
	}
	if c.state == bbrUp {
		c.endedProbe = true
		c.startDown(f.Now)
	}
}

// adaptToLosses falls towards what was delivered, once in a round with losses.
func (c *bbr) adaptToLosses(rs rateSample) {
	c.latestRate, c.latestFlight = max(c.latestRate, rs.rate), max(c.latestFlight, rs.delivered)
	if rs.priorDelivered < c.lossRoundEnd {
		return
	}
	switch {
	case c.state == bbrStartup && c.roundLosses >= bbrStartupRuns && c.tooHigh(rs):
		c.filledPipe, c.longFlight = true, max(c.bdp(c.bandwidth()), c.latestFlight)
	case c.roundLosses > 0 && !c.state.accelerates():
		if math.IsInf(c.shortRate, 1) {
			c.shortRate, c.shortFlight = c.maxBandwidth(), c.window
		}
		c.shortRate = max(c.latestRate, bbrBeta*c.shortRate)
		c.shortFlight = max(c.latestFlight, bbrBeta*c.shortFlight)
	}
	c.lossRoundEnd, c.roundLosses = c.sampler.delivered, 0
	c.latestRate, c.latestFlight = rs.rate, rs.delivered
}

// undoLosses comes within a round trip of the loss, which is too soon for that
// to have ended Startup.
func (c *bbr) undoLosses() {
	c.roundLosses = 0
	c.longFlight = max(c.longFlight, c.undo.longFlight)
	c.shortRate, c.shortFlight = max(c.shortRate, c.undo.shortRate), max(c.shortFlight, c.undo.shortFlight)
	if c.endedProbe && c.state != bbrProbeRTT {
		c.probeLost = false
		c.startRefill()
	}
}
