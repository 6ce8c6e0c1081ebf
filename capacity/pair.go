package capacity

import (
	"math"
	"slices"
)

// pairSamples bounds PairMedian's memory.
const pairSamples = 1 << 14

// pairs picks UDT's probe pairs, 16n and 16n+1, out of a flow.
type pairs struct{ prev Arrival }

// next returns the gap in nanoseconds per bit if a completes a pair.
func (p *pairs) next(a Arrival) (perBit float64, ok bool) {
	s := stepBetween(p.prev, a)
	p.prev = a
	return s.perBit(), s.train && a.Number%pairEvery == 1
}

// PairMedian is UDT's estimator: the mean of the pair gaps that lie within a
// factor of eight of their median. Under coalescing it gives the speed of the
// receiver's CPU. Unlike libudt it covers all pairs, not the last 64, and does
// not round gaps to microseconds. The zero value is ready.
type PairMedian struct {
	pairs pairs
	gaps  reservoir[float64]
}

// Add implements Estimator.
func (e *PairMedian) Add(a Arrival) {
	if gap, ok := e.pairs.next(a); ok {
		e.gaps.add(gap, pairSamples)
	}
}

// Estimate implements Estimator. The range is the kept gaps' quartiles,
// widened to include the figure.
func (e *PairMedian) Estimate() Estimate {
	samples := int(min(e.gaps.seen, math.MaxInt))
	if samples < minSamples {
		return Estimate{Samples: samples, Basis: TooFewSamples}
	}
	gaps := sortInPlace(slices.Clone(e.gaps.items))
	kept := gaps.within(gaps.median()/8, gaps.median()*8)
	if len(kept) == 0 {
		return Estimate{Samples: samples, Basis: AllInBatches}
	}
	rate := rateOf(kept.mean())
	return Estimate{
		BitsPerSecond: rate,
		Low:           min(rate, rateOf(kept.quantile(0.75))),
		High:          max(rate, rateOf(kept.quantile(0.25))),
		Kept:          int(float64(samples) * float64(len(kept)) / float64(len(gaps))),
		Samples:       samples,
		Basis:         FromMedian,
	}
}

// PairMean is the cure for coalescing that Gu, Hong and Grossman suggest: the
// mean of all pair gaps. It is right on average if interrupts fall at random
// among the pairs, and low under cross traffic. The zero value is ready.
type PairMean struct {
	pairs pairs
	n     int
	// mean and squares follow Welford's method.
	mean, squares float64
}

// Add implements Estimator.
func (e *PairMean) Add(a Arrival) {
	if gap, ok := e.pairs.next(a); ok {
		e.n++
		delta := gap - e.mean
		e.mean += delta / float64(e.n)
		e.squares += delta * (gap - e.mean)
	}
}

// Estimate implements Estimator. The range is two standard errors, taken as a
// ratio so that it stays finite.
func (e *PairMean) Estimate() Estimate {
	switch {
	case e.n < minSamples:
		return Estimate{Samples: e.n, Basis: TooFewSamples}
	case e.mean <= 0:
		return Estimate{Samples: e.n, Basis: AllInBatches}
	}
	n, rate := float64(e.n), rateOf(e.mean)
	margin := 1 + 2*math.Sqrt(e.squares/(n-1)/n)/e.mean
	return Estimate{BitsPerSecond: rate, Low: rate / margin, High: rate * margin, Kept: e.n, Samples: e.n, Basis: FromMean}
}
