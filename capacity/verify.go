package capacity

import "math"

const (
	// minVerified is the fewest gaps behind a figure that is shown to people.
	minVerified = 6
	// maxSpread is the widest ratio of its quartiles.
	maxSpread = 1.2
)

// verifies reports whether the window rules out the usual ways in which e, its
// estimate, can be far off. wireStamps says that no interrupt came before the stamps.
func (w *window) verifies(e Estimate, wireStamps bool) bool {
	if e.Basis != FromMode && e.Basis != FromTrains || e.Kept < minVerified {
		return false
	}
	nanos, bits := extent(w.steps)
	load := rateOf(nanos/bits) / e.BitsPerSecond
	gap := 1e9 * bits / float64(len(w.steps)) / e.BitsPerSecond
	switch {
	case load > 1/maxSpread:
		// Packets that were sent together came no faster than the rest, so the link is full.
		return load < maxSpread
	case e.High > maxSpread*e.Low:
		return false
	case e.Basis == FromTrains:
		return w.jitter() < gap*float64(w.longestTrain())/4
	case gap < slowestCPU && !wireStamps && load < 0.5:
		return false // the receiver could have made such gaps
	default:
		// Slots about as long as a packet make a mode too, but a weaker one, and they make jitter.
		return 5*e.Kept > 4*w.samples || 3*e.Kept > w.samples && w.jitter() < gap/8
	}
}

// jitter is the median change in delay, in nanoseconds, from the first packet of
// one burst to the first of the next.
func (w *window) jitter() float64 {
	values, change := w.values[:0], 0.0
	for _, s := range w.steps {
		if change += float64(s.gap - s.sendGap); !s.train {
			values, change = append(values, math.Abs(change)), 0
		}
	}
	if len(values) == 0 {
		return 0
	}
	return sortInPlace(values).median()
}

func (w *window) longestTrain() (packets int) {
	for train := range w.trains() {
		packets = max(packets, len(train))
	}
	return packets
}
