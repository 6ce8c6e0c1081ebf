package cc

import "time"

// The constants of RFC 9406, section 4.3.
const (
	hystartLeastRise = 4 * time.Millisecond
	hystartMostRise  = 16 * time.Millisecond
	hystartDivisor   = 8 // of the round trip, to give the rise that counts
	hystartSamples   = 8
	cautiousGrowth   = 0.25
	cautiousRounds   = 5
)

// hystart is HyStart++. When the round trip rises, slow start turns cautious
// (the RFC's CSS). It ends a few rounds later, unless the rise goes away.
type hystart struct {
	// The least RTT of this round and of the last, or zero.
	least, lastLeast time.Duration
	// samples counts this round's packets, since one report stands for many ACKs.
	samples  float64
	baseline time.Duration // the RTT that made it cautious, or zero
	rounds   int           // completed since then
}

// growth returns the packets that each delivered one adds to the window.
func (h *hystart) growth(f *Feedback, newRound bool) float64 {
	if newRound {
		h.lastLeast, h.least, h.samples = h.least, 0, 0
		if h.baseline > 0 {
			h.rounds++
		}
	}
	if f.MinRTT > 0 {
		if h.samples += f.Delivered; h.least == 0 || f.MinRTT < h.least {
			h.least = f.MinRTT
		}
	}
	rise := min(max(h.lastLeast/hystartDivisor, hystartLeastRise), hystartMostRise)
	switch {
	case h.samples < hystartSamples:
	case h.least < h.baseline:
		h.baseline, h.rounds = 0, 0
	case h.baseline == 0 && h.lastLeast > 0 && h.least >= h.lastLeast+rise:
		h.baseline = h.least
	}
	if h.baseline > 0 {
		return cautiousGrowth
	}
	return 1
}

func (h *hystart) done() bool { return h.rounds >= cautiousRounds }
