package capacity

import (
	"cmp"
	"slices"
)

const (
	awareWindow  = 1 << 16 // steps read at a time
	awareResults = 1024    // windows remembered
)

// Aware is the coalescence-aware estimator, and the detector of coalescing.
//
// It divides arrivals into batches. From the gaps that no batch touched it
// takes the capacity mode, which cross traffic leaves in place. Where batches
// leave too few, it times trains from one batch's end to another's. With both
// cross traffic and batches the result is low, as any train's is.
//
// The zero value is ready.
type Aware struct {
	prev     Arrival
	steps    []step
	scratch  scratch
	readings reservoir[reading]
	// kept and samples are totals of the finished windows.
	kept, samples int
}

// reading is what one window gave.
type reading struct {
	estimate    Estimate
	coalescence Coalescence
}

// Add implements Estimator.
func (e *Aware) Add(a Arrival) {
	if e.prev.Bytes > 0 {
		e.steps = append(e.steps, stepBetween(e.prev, a))
	}
	e.prev = a
	if len(e.steps) == awareWindow {
		r := e.read()
		e.readings.add(r, awareResults)
		e.kept, e.samples = e.kept+r.estimate.Kept, e.samples+r.estimate.Samples
		e.steps = e.steps[:0]
	}
}

func (e *Aware) read() reading {
	w := divide(e.steps, &e.scratch)
	return reading{w.estimate(), w.coalescence()}
}

// Estimate implements Estimator.
func (e *Aware) Estimate() Estimate {
	last := e.read()
	all := append(slices.Clone(e.readings.items), last)
	known := slices.DeleteFunc(slices.Clone(all), func(r reading) bool { return !r.estimate.Known() })
	if len(known) > 0 {
		all = known
	}
	out := middle(all, func(r reading) float64 { return r.estimate.BitsPerSecond }).estimate
	out.Kept, out.Samples = e.kept+last.estimate.Kept, e.samples+last.estimate.Samples
	return out
}

// Coalescence reports the batching that prevailed in all that was added.
func (e *Aware) Coalescence() Coalescence {
	all := append(slices.Clone(e.readings.items), e.read())
	return middle(all, func(r reading) float64 { return float64(r.coalescence.BatchPackets) }).coalescence
}

// middle returns the median reading by key, each weighing as its samples.
func middle(all []reading, key func(reading) float64) reading {
	slices.SortStableFunc(all, func(a, b reading) int { return cmp.Compare(key(a), key(b)) })
	left := 0
	for _, r := range all {
		left += r.estimate.Samples
	}
	for _, r := range all {
		if left -= 2 * r.estimate.Samples; left < 0 {
			return r
		}
	}
	return all[0]
}
