package cc

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/xdpudt/xdpudt/pacing"
)

// BBR is version 3 of that algorithm, from draft-ietf-ccwg-bbr-06. It paces at
// the highest delivery rate of late, keeps about two of that rate's round trips
// in flight at most, and takes turns at probing for more rate and less delay.
//
// A zero field selects its default.
type BBR struct {
	// LossThreshold (key loss) is the share of a flight that a probe may lose.
	// The default is 0.02. Random loss above it holds the rate far down.
	LossThreshold float64
	// FirstWindow (key window) is in packets. The default is 10.
	FirstWindow float64
}

func (s *BBR) params() []param {
	return []param{number("loss", &s.LossThreshold, 0.02, 0.001, 0.5), firstWindow(&s.FirstWindow)}
}

// Factory checks the parameters and returns a maker of such controllers.
func (s BBR) Factory() (Factory, error) {
	if err := settle("bbr", s.params()); err != nil {
		return nil, err
	}
	return func() Controller { return &bbr{BBR: s} }, nil
}

const (
	bbrPacingMargin = 0.01
	bbrMinWindow    = 4
	// bbrQuanta bursts in flight keep both hosts and the path busy.
	bbrQuanta = 3

	// On a short path the receiver, and not the path, sets how long a packet
	// stays in flight. It reports after bbrReportPackets or a wait, which is a
	// SYN unless it is precise.
	bbrReportPackets = 64
	bbrPreciseWait   = time.Millisecond
)

type bbr struct {
	BBR
	sampler rateSampler
	bbrModel
	bbrCycle
	bbrLosses
	random rand.PCG

	rate, window float64
	priorWindow  float64 // from before ProbeRTT or a timeout
	timeoutEnd   uint64  // the first packet sent after a timeout, until it is repaired
	precise      bool
	burst        int // the draft's send_quantum, which the pacer chooses
}

func (*bbr) Name() string { return "bbr" }

func (c *bbr) Start(p Path) Decision {
	c.random.Seed(p.Seed, 0)
	c.sampler.sendState = sendState{at: p.Now, deliveredAt: p.Now, firstSentAt: p.Now}
	c.bbrModel = newBBRModel(p)
	c.bbrLosses = bbrLosses{bbrBounds: bbrUnbounded, spurious: newSpuriousWatch(p)}
	c.precise = p.Precise
	rtt := p.RTT
	if rtt == 0 {
		rtt = time.Millisecond
	}
	c.window = c.FirstWindow
	c.rate = bbrGains[bbrStartup].pacing * c.window / rtt.Seconds()
	return c.decision()
}

func (c *bbr) decision() Decision {
	return Decision{Rate: c.rate, Window: c.window + c.sampler.unseen, Eager: true}
}

func (c *bbr) Update(f *Feedback) Decision {
	c.burst = max(pacing.Burst(c.rate), f.HostBurst)
	c.windowFull[0] = c.windowFull[0] || f.WindowLimited
	if c.sampler.noteSent(f) {
		c.restartFromIdle(f.Now)
	}
	c.noteLosses(f)
	if rs, ok := c.sampler.noteDelivered(f, c.minRTT.rtt); ok {
		c.noteSample(f, rs)
		c.setRate(bbrGains[c.state].pacing)
		c.setWindow(f)
	}
	if f.Timeout {
		c.saveWindow()
		c.window, c.timeoutEnd = 1, f.Next
	}
	if f.InFlight == 0 && f.AppLimited && c.state.inProbeBW() {
		c.setRate(1) // for the packets that end the pause
	}
	c.sampler.forget(f)
	if c.sampler.unseen = 0; !c.precise && f.Acked < f.Reached && c.timeoutEnd == 0 {
		// A plain receiver is silent behind a loss, while the flight drains.
		c.sampler.unseen = min(c.sampler.unreportedBefore(f.Now-f.RTT), c.window)
	}
	return c.decision()
}

// noteSample is the draft's UpdateModelAndState.
func (c *bbr) noteSample(f *Feedback, rs rateSample) {
	c.countRound(rs)
	c.noteRate(rs)
	c.adaptToLosses(rs)
	c.noteAggregation(f)
	c.checkPlateau(rs)
	c.advanceState(f, rs)
	c.checkProbeRTT(f)
}

func (c *bbr) bandwidth() float64 { return min(c.maxBandwidth(), c.shortRate) }

// bdp returns the packets that a rate keeps in flight without any queue.
func (c *bbr) bdp(rate float64) float64 {
	if c.minRTT.rtt == 0 {
		return c.FirstWindow
	}
	wait := SYN
	if c.precise {
		wait = bbrPreciseWait
	}
	return max(rate*c.minRTT.rtt.Seconds(), min(rate*wait.Seconds(), bbrReportPackets))
}

// quantize raises a flight to what the hosts need: the draft's QuantizationBudget.
func (c *bbr) quantize(packets float64) float64 {
	packets = max(packets, float64(bbrQuanta*c.burst), bbrMinWindow)
	if c.state == bbrUp {
		packets += 2
	}
	return packets
}

func (c *bbr) setRate(gain float64) {
	rate := gain * c.bandwidth() * (1 - bbrPacingMargin)
	if rate > c.rate || c.filledPipe && rate > 0 {
		c.rate = rate
	}
}

func (c *bbr) setWindow(f *Feedback) {
	if c.timeoutEnd > 0 && f.Acked >= c.timeoutEnd {
		c.timeoutEnd = 0
		c.restoreWindow()
	}
	target := c.quantize(bbrGains[c.state].window*c.bdp(c.bandwidth()) + c.extraAcked())
	if c.filledPipe {
		c.window = min(c.window+f.Delivered, target)
	} else if c.window < target || c.sampler.delivered < c.FirstWindow {
		c.window += f.Delivered
	}

	bound := math.Inf(1)
	switch c.state {
	case bbrDown, bbrRefill, bbrUp:
		bound = c.longFlight
	case bbrCruise:
		bound = c.flightWithHeadroom()
	case bbrProbeRTT:
		bound = min(c.flightWithHeadroom(), c.probeRTTWindow())
	case bbrStartup, bbrDrain:
	}
	c.window = max(min(c.window, bound, c.shortFlight), bbrMinWindow)
}

func (c *bbr) saveWindow() {
	if c.timeoutEnd == 0 && c.state != bbrProbeRTT {
		c.priorWindow = 0
	}
	c.priorWindow = max(c.priorWindow, c.window)
}

func (c *bbr) restoreWindow() { c.window = max(c.window, c.priorWindow) }
