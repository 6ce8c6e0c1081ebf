package capacity

import "math"

const (
	// minSamples is the fewest gaps that any figure rests on.
	minSamples = 3
	// modeWidth is the ratio from a mode's centre to its edges. It takes in the
	// jitter of software stamps, and leaves out a gap widened by a cross
	// packet a third of our size.
	modeWidth = 1.25
	// maxAboveTrains is how far capacity can lie above the rate of whole
	// trains. Cross traffic explains a factor of two, and stalls the rest.
	maxAboveTrains = 16
)

// estimate picks between the window's readings. Both the mode and the trains
// err low: the mode if a timer spaces single packets, trains if cross traffic
// gets into them. So the higher one wins.
func (w *window) estimate() Estimate {
	e := Estimate{Basis: TooFewSamples}
	if w.samples >= minSamples {
		mode, trains := w.modeRate(), w.trainRate()
		scattered := trains.High > 2*trains.Low
		switch {
		case !scattered && trains.BitsPerSecond > 1.01*mode.BitsPerSecond:
			e = trains
		case mode.Known():
			e = mode
		case scattered:
			e.Basis = Scattered
		default:
			e = w.meanRate()
		}
	}
	if whole := w.wholeTrainRate(); whole > 0 && e.BitsPerSecond > maxAboveTrains*whole {
		e = Estimate{Basis: Shaped}
	}
	e.Kept, e.Samples = min(e.Kept, w.samples), w.samples
	return e
}

// wholeTrainRate is the median train's, from first packet to last, or zero if
// there are too few to tell a pattern from stalls.
func (w *window) wholeTrainRate() float64 {
	values := w.values
	for train := range w.trains() {
		if len(train) >= minSpan {
			nanos, bits := extent(train)
			values = append(values, nanos/bits)
		}
	}
	if len(values) < minBatches {
		return 0
	}
	return rateOf(sortInPlace(values).median())
}

// modeRate reads capacity from the gaps that no batch touched.
func (w *window) modeRate() Estimate {
	values := w.values
	for i, s := range w.steps {
		if s.train && !w.batched(i-1) && !w.batched(i) && !w.batched(i+1) {
			values = append(values, s.perBit())
		}
	}
	if len(values) < max(minSamples, w.samples/5) {
		return Estimate{}
	}
	mode := capacityMode(sortInPlace(values))
	return spread(mode, len(mode), FromMode)
}

// capacityMode returns the strong cluster with the shortest gaps. Cross traffic
// makes others, at longer gaps (Dovrolis, Ramanathan and Moore).
func capacityMode(gaps sorted) sorted {
	cluster := func(i int) sorted { return gaps.within(gaps[i], gaps[i]*modeWidth*modeWidth) }
	stride := max(1, len(gaps)/64)
	strongest := 0
	for i := 0; i < len(gaps); i += stride {
		strongest = max(strongest, len(cluster(i)))
	}
	first := 0
	for 2*len(cluster(first)) < strongest {
		first += stride
	}
	mode := cluster(first)
	for range 8 { // climb to the cluster's centre
		centre := mode.median()
		mode = gaps.within(centre/modeWidth, centre*modeWidth)
	}
	return mode
}

// meanRate serves when trains are shorter than batches. A few of their gaps
// then straddle two batches, and make up for the many that fall within one.
func (w *window) meanRate() Estimate {
	var nanos, bits, allNanos, allBits float64
	var kept, straddles, batches int
	for b := range w.batches(w.steps) {
		batches++
		if b[0].train {
			straddles++
		}
		for _, s := range b {
			allNanos, allBits = allNanos+float64(s.gap), allBits+s.bits()
			if s.train {
				nanos, bits, kept = nanos+float64(min(s.gap, w.longest)), bits+s.bits(), kept+1
			}
		}
	}
	if straddles < 2*minBatches || nanos == 0 {
		return Estimate{Basis: AllInBatches}
	}
	// The path carried the flow's own average, so it can do no less.
	floor := rateOf(allNanos / allBits)
	rate := max(rateOf(nanos/bits), floor)
	margin := 1 + 2*math.Sqrt((1-float64(straddles)/float64(batches))/float64(straddles))
	return Estimate{BitsPerSecond: rate, Low: max(rate/margin, floor), High: rate * margin, Kept: kept, Basis: FromMean}
}

// spread makes an estimate of the middle half of gaps in nanoseconds per bit.
func spread(gaps sorted, kept int, basis Basis) Estimate {
	mid := gaps.middleHalf()
	rate := rateOf(mid.mean())
	return Estimate{
		BitsPerSecond: rate,
		Low:           min(rate, rateOf(mid[len(mid)-1])),
		High:          max(rate, rateOf(mid[0])),
		Kept:          kept,
		Basis:         basis,
	}
}
