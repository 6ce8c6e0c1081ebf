package capacity

import (
	"slices"
	"time"
)

// coalescence tells coalescing from stalls by counting batches, not packets: a
// stall makes one long batch among many single packets.
func (w *window) coalescence() Coalescence {
	if w.samples == 0 {
		return Coalescence{}
	}
	all := w.typicalBatches()
	var sizes, periods []float64
	for _, b := range all {
		if len(b) == 1 {
			continue
		}
		sizes = append(sizes, float64(len(b)))
		// The time before a batch that is one whole burst was the sender's choice.
		if b[0].queued || slices.ContainsFunc(b[1:], func(s step) bool { return !s.train }) {
			nanos, _ := extent(b)
			periods = append(periods, nanos)
		}
	}
	c := Coalescence{BatchedShare: w.batchedShare()}
	if len(sizes) < minBatches || 6*len(sizes) < len(all) {
		return c
	}
	c.Detected, c.BatchPackets = true, int(sortInPlace(sizes).median())
	if 2*len(periods) > len(sizes) {
		c.Hold = time.Duration(sortInPlace(periods).median())
	}
	return c
}

// typicalBatches prefers those in which the link was busy and the host kept up.
func (w *window) typicalBatches() (all [][]step) {
	for _, s := range w.steadySpans() {
		all = slices.AppendSeq(all, w.batches(s.steps))
	}
	if len(all) < minBatches {
		return slices.Collect(w.batches(w.steps))
	}
	return all
}

func (w *window) batchedShare() float64 {
	n := 0
	for i := range w.steps {
		if w.batched(i) {
			n++
		}
	}
	return float64(n) / float64(len(w.steps))
}
