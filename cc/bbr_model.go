package cc

import (
	"slices"
	"time"
)

const (
	bbrMinRTTLife        = 10 * time.Second
	bbrProbeRTTInterval  = 5 * time.Second
	bbrAggregationRounds = 10
	// A rate that grows by less than bbrGrowth in bbrPlateauRounds has filled the pipe.
	bbrGrowth        = 1.25
	bbrPlateauRounds = 3
)

// timedRTT is a round trip, or zero for none, and when it was measured.
type timedRTT struct{ rtt, at time.Duration }

// bbrModel is what deliveries say about the path: the draft's sections 5.5.1 to 5.5.9.
type bbrModel struct {
	round      int
	roundStart bool    // this sample began a round trip
	roundEnd   float64 // the total delivered when it began
	windowFull [2]bool // in this round and the last

	bestRate [2]float64 // in this ProbeBW cycle and the last
	// recentRTT is the least since the last ProbeRTT: probe_rtt_min_delay.
	minRTT, recentRTT timedRTT

	// extra is the most, in each of the last rounds, by which reports ran ahead
	// of the bandwidth. The present run began at aheadSince.
	extra        [bbrAggregationRounds]float32
	aheadSince   time.Duration
	aheadPackets float64

	plateauRate   float64 // full_bw
	plateauRounds int
	filledPipe    bool // full_bw_reached
}

func newBBRModel(p Path) bbrModel {
	first := timedRTT{p.RTT, p.Now}
	return bbrModel{minRTT: first, recentRTT: first, aheadSince: p.Now}
}

func (c *bbr) startRound() { c.roundEnd = c.sampler.delivered }

func (c *bbr) countRound(rs rateSample) {
	if c.roundStart = rs.priorDelivered >= c.roundEnd; !c.roundStart {
		return
	}
	c.startRound()
	c.round++
	c.windowFull = [2]bool{1: c.windowFull[0]}
	c.extra[c.round%len(c.extra)] = 0
	if !c.filledPipe {
		// Startup remembers one round only.
		c.extra[(c.round+len(c.extra)-2)%len(c.extra)] = 0
	}
}

func (m *bbrModel) maxBandwidth() float64 { return max(m.bestRate[0], m.bestRate[1]) }

func (m *bbrModel) noteRate(rs rateSample) {
	if !rs.appLimited || rs.rate >= m.maxBandwidth() {
		m.bestRate[0] = max(m.bestRate[0], rs.rate)
	}
}

// forgetOldRate ends a cycle. One without a sample leaves the estimate alone.
func (m *bbrModel) forgetOldRate() {
	if m.bestRate[0] > 0 {
		m.bestRate = [2]float64{1: m.bestRate[0]}
	}
}

// noteRTT reports whether a ProbeRTT is due.
func (m *bbrModel) noteRTT(f *Feedback) (due bool) {
	due = f.Now > m.recentRTT.at+bbrProbeRTTInterval
	if f.MinRTT > 0 && (due || m.recentRTT.rtt == 0 || f.MinRTT < m.recentRTT.rtt) {
		m.recentRTT = timedRTT{f.MinRTT, f.Now}
	}
	if m.minRTT.rtt == 0 || m.recentRTT.rtt < m.minRTT.rtt || f.Now > m.minRTT.at+bbrMinRTTLife {
		m.minRTT = m.recentRTT
	}
	return due
}

func (c *bbr) noteAggregation(f *Feedback) {
	expected := c.bandwidth() * (f.Now - c.aheadSince).Seconds()
	if c.aheadPackets <= expected {
		c.aheadPackets, c.aheadSince, expected = 0, f.Now, 0
	}
	c.aheadPackets += f.Delivered
	most := &c.extra[c.round%len(c.extra)]
	*most = max(*most, float32(min(c.aheadPackets-expected, c.window)))
}

func (m *bbrModel) extraAcked() float64 { return float64(slices.Max(m.extra[:])) }

func (m *bbrModel) seekPlateau(rate float64) { m.plateauRate, m.plateauRounds = rate, 0 }

func (m *bbrModel) onPlateau() bool { return m.plateauRounds >= bbrPlateauRounds }

func (m *bbrModel) checkPlateau(rs rateSample) {
	switch {
	case m.onPlateau() || !m.roundStart || rs.appLimited:
	case rs.rate >= bbrGrowth*m.plateauRate:
		m.seekPlateau(rs.rate)
	default:
		m.plateauRounds++
		m.filledPipe = m.filledPipe || m.onPlateau()
	}
}
