package cc

import (
	"math"
	"time"
)

type bbrState uint8

const (
	bbrStartup bbrState = iota
	bbrDrain
	bbrDown // the four phases of ProbeBW
	bbrCruise
	bbrRefill
	bbrUp
	bbrProbeRTT
)

func (s bbrState) inProbeBW() bool { return s >= bbrDown && s <= bbrUp }

func (s bbrState) accelerates() bool { return s == bbrStartup || s == bbrRefill || s == bbrUp }

// bbrGains is the table of section 5.6.1.
var bbrGains = [...]struct{ pacing, window float64 }{
	bbrStartup:  {2.77, 2},
	bbrDrain:    {0.5, 2},
	bbrDown:     {0.9, 2},
	bbrCruise:   {1, 2},
	bbrRefill:   {1, 2},
	bbrUp:       {1.25, 2.25},
	bbrProbeRTT: {1, 0.5},
}

const (
	bbrDrainRounds = 3
	// A probe follows the last by bbrProbeWait and up to a second more, or
	// sooner by as many rounds as Reno would take, bbrRenoRounds at most.
	bbrProbeWait        = 2 * time.Second
	bbrRenoRounds       = 63
	bbrProbeRTTDuration = 200 * time.Millisecond
)

// bbrCycle is the state machine of section 5.3.
type bbrCycle struct {
	state      bbrState
	sinceRound int // when Drain, or the wait for a probe, began
	probeAt    time.Duration
	// probeEnding lasts for the round in which a probe's last reports come in.
	probeEnding bool
	// cautious is true if the last probe stopped where the one before had lost.
	cautious bool
	// climb is what ProbeBW_UP adds to longFlight in this round, in packets.
	climb float64

	probeRTTEnd   time.Duration // zero until the flight has shrunk
	probeRTTRound int
	cycleEnded    bool // since the last ProbeRTT
	idleRestart   bool
}

func (c *bbr) advanceState(f *Feedback, rs rateSample) {
	if !c.filledPipe {
		return
	}
	if c.state == bbrStartup {
		c.state, c.sinceRound = bbrDrain, c.round
	}
	if c.state == bbrDrain {
		if f.InFlight <= c.quantize(c.bdp(c.bandwidth())) || c.round > c.sinceRound+bbrDrainRounds {
			c.startDown(f.Now)
		}
	} else if c.probeEnding && c.roundStart && c.endProbe(rs) {
		return
	}
	if !c.tooHigh(rs) {
		c.raiseLongFlight(f, rs)
	}

	switch c.state {
	case bbrDown, bbrCruise:
		if f.Now > c.probeAt || float64(c.round-c.sinceRound) >= min(c.targetFlight(), bbrRenoRounds) {
			c.startRefill()
		} else if f.InFlight <= min(c.flightWithHeadroom(), c.quantize(c.bdp(c.maxBandwidth()))) {
			c.state = bbrCruise
		}
	case bbrRefill:
		if c.roundStart {
			c.state, c.probing, c.climb = bbrUp, true, 1
			c.seekPlateau(rs.rate)
		}
	case bbrUp:
		if c.probedEnough(rs) {
			c.probeLost = false
			c.startDown(f.Now)
		}
	case bbrStartup, bbrDrain, bbrProbeRTT:
	}
}

// endProbe reports whether another probe starts at once.
func (c *bbr) endProbe(rs rateSample) bool {
	c.probeEnding, c.probing = false, false
	if !c.state.inProbeBW() {
		return false
	}
	if !rs.appLimited {
		c.forgetOldRate()
		c.cycleEnded = true
	}
	if c.cautious && !c.probeLost {
		c.startRefill()
		return true
	}
	return false
}

func (c *bbr) targetFlight() float64 { return min(c.bdp(c.bandwidth()), c.window) }

func (c *bbr) heldByLongFlight() bool {
	return (c.windowFull[0] || c.windowFull[1]) && c.window >= c.longFlight
}

func (c *bbr) raiseLongFlight(f *Feedback, rs rateSample) {
	if c.state == bbrUp && c.heldByLongFlight() {
		c.longFlight += f.Delivered * min(c.climb/c.window, 1)
		if c.roundStart {
			c.climb = min(2*c.climb, 1<<30)
		}
	}
	c.longFlight = max(c.longFlight, rs.inFlight)
}

// probedEnough is the draft's IsTimeToGoDown.
func (c *bbr) probedEnough(rs rateSample) bool {
	if c.probeLost && c.sampler.peakFlight >= c.longFlight {
		c.cautious = true
		return true
	}
	if c.heldByLongFlight() {
		c.seekPlateau(rs.rate)
	}
	return c.onPlateau()
}

func (c *bbr) startDown(now time.Duration) {
	c.state, c.probeEnding = bbrDown, true
	c.roundLosses, c.latestRate, c.latestFlight = 0, 0, 0
	c.sinceRound = c.round - int(c.random.Uint64()%2)
	c.probeAt = now + bbrProbeWait + time.Duration(c.random.Uint64()%uint64(time.Second))
	c.startRound()
}

func (c *bbr) startRefill() {
	c.state, c.probeEnding, c.cautious = bbrRefill, false, false
	c.liftShortBounds()
	c.startRound()
}

func (c *bbr) liftShortBounds() { c.shortRate, c.shortFlight = math.Inf(1), math.Inf(1) }

func (c *bbr) probeRTTWindow() float64 {
	return max(bbrGains[bbrProbeRTT].window*c.bdp(c.bandwidth()), bbrMinWindow)
}

func (c *bbr) checkProbeRTT(f *Feedback) {
	// A pause has drained the queue as well as a ProbeRTT would.
	if c.noteRTT(f) && c.state != bbrProbeRTT && !c.idleRestart {
		// On a long path ProbeRTT cuts every cycle short, and the draft would
		// keep a rate for ever that the path no longer has.
		if !c.cycleEnded && c.filledPipe {
			c.forgetOldRate()
		}
		c.cycleEnded = false
		c.saveWindow()
		c.state, c.probeRTTEnd, c.probeEnding = bbrProbeRTT, 0, true
		c.startRound()
	}
	c.idleRestart = false
	if c.state != bbrProbeRTT {
		return
	}
	c.sampler.markAppLimited()
	if c.probeRTTEnd == 0 && f.InFlight <= c.probeRTTWindow() {
		c.probeRTTEnd, c.probeRTTRound = f.Now+bbrProbeRTTDuration, c.round
		c.startRound()
	} else if c.round > c.probeRTTRound {
		c.endProbeRTTIfDue(f.Now)
	}
}

func (c *bbr) endProbeRTTIfDue(now time.Duration) {
	if c.probeRTTEnd == 0 || now <= c.probeRTTEnd {
		return
	}
	c.recentRTT.at = now
	c.restoreWindow()
	c.liftShortBounds()
	if c.state = bbrStartup; c.filledPipe {
		c.startDown(now)
		c.state = bbrCruise
	}
}

func (c *bbr) restartFromIdle(now time.Duration) {
	c.idleRestart, c.aheadSince, c.aheadPackets = true, now, 0
	if c.state == bbrProbeRTT {
		c.endProbeRTTIfDue(now)
	}
}
