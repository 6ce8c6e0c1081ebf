package capacity

import "slices"

const (
	// The ends of a span are each known to within one packet, so it needs
	// minSpan packets to be of use. Longer trains are cut at maxSpan.
	minSpan, maxSpan = 8, 1024
	// onTime is how many packets' time above the envelope still counts as on it.
	onTime = 1.5
)

// mark is the end of a batch, measured from the start of its train.
type mark struct {
	nanos, bits float32
	step        int32
}

// span is a stretch of a train in which the host kept up with the wire.
type span struct {
	// steps run from the pause after one batch to the pause after another.
	steps  []step
	perBit float32
	// support counts the batches that ended on time.
	support int
}

// steadySpans finds each train's best span. The last packet of a batch has
// waited least, and not at all if the host had then caught up. No stamp is ever
// early, so the lower envelope of those packets rises at the link's rate.
func (w *window) steadySpans() []span {
	var best, second, covered int
	w.spans = w.spans[:0]
	for train := range w.trains() {
		for part := range slices.Chunk(train, maxSpan) {
			if s := w.steadiest(part); s.support > 0 {
				w.spans, covered = append(w.spans, s), covered+len(s.steps)
				best, second = max(best, s.support), max(second, min(best, s.support))
			}
		}
	}
	if second == 0 && best < minBatches || covered < w.samples/16 {
		return nil
	}
	// A train in which the host never caught up has little support.
	return slices.DeleteFunc(w.spans, func(s span) bool { return 3*s.support < 2*second })
}

// trainRate times trains across their batches.
func (w *window) trainRate() Estimate {
	values, kept := w.values[:0], 0
	for _, s := range w.steadySpans() {
		values, kept = append(values, float64(s.perBit)), kept+len(s.steps)-1
	}
	if kept == 0 {
		return Estimate{}
	}
	return spread(sortInPlace(values), kept, FromTrains)
}

// batchEnds leaves out the train's last batch, whose timer ran on after the
// train had ended. It also leaves out a first batch much smaller than the
// second, which found the NIC idle and was handled sooner.
func (w *window) batchEnds(train []step) []mark {
	w.marks = w.marks[:0]
	var nanos, bits float64
	for i, s := range train {
		if s.gap > w.cut {
			w.marks = append(w.marks, mark{float32(nanos), float32(bits), int32(i)})
		}
		nanos, bits = nanos+float64(s.gap), bits+s.bits()
	}
	if m := w.marks; len(m) > 1 && 4*(m[0].step+1) < 3*(m[1].step-m[0].step) {
		return m[1:]
	}
	return w.marks
}

// steadiest returns the edge of the lower convex hull of a train's batch ends that
// most of them lie on. Its other edges are a host catching up, or falling behind.
func (w *window) steadiest(train []step) (best span) {
	marks, hull := w.batchEnds(train), w.hull[:0]
	for i, m := range marks {
		for n := len(hull); n > 1 && slope(marks[hull[n-2]], marks[hull[n-1]]) >= 0.999*slope(marks[hull[n-1]], m); n-- {
			hull = hull[:n-1]
		}
		hull = append(hull, i)
	}
	w.hull = hull
	for i := 1; i < len(hull); i++ {
		s := spanOf(train, marks[hull[i-1]:hull[i]+1])
		if len(s.steps) > minSpan && (s.support > best.support || s.support == best.support && len(s.steps) > len(best.steps)) {
			best = s
		}
	}
	return best
}

func slope(from, to mark) float32 { return (to.nanos - from.nanos) / (to.bits - from.bits) }

func spanOf(train []step, marks []mark) span {
	first, last := marks[0], marks[len(marks)-1]
	s := span{steps: train[first.step : last.step+1], perBit: slope(first, last)}
	slack := onTime * (last.nanos - first.nanos) / float32(last.step-first.step)
	for _, m := range marks {
		if m.nanos-first.nanos-s.perBit*(m.bits-first.bits) <= slack {
			s.support++
		}
	}
	return s
}
