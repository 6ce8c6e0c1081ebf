package capacity

import (
	"iter"
	"slices"
)

const (
	// slowestCPU is the most nanoseconds that a host is taken to need per
	// packet within a batch, unless the link is very much slower still.
	slowestCPU = 8000
	// minBatches is how often something must recur not to be a stall.
	minBatches = 4
)

// window is a stretch of one flow, divided into batches.
type window struct {
	steps []step
	// cut is the gap, in nanoseconds, up to which a packet is in the same
	// batch as its predecessor.
	cut float32
	// longest is the longest gap in a train that is not put down to a stall.
	longest float32
	// samples counts the steps within trains.
	samples int
	*scratch
}

// scratch is memory that one window after another uses.
type scratch struct {
	values []float64
	marks  []mark
	hull   []int
	spans  []span
}

// divide finds the gap that separates the CPU's speed from the link's.
//
// Batching moves time between the gaps of a train but keeps their mean. Cross
// traffic adds to the mean, yet less than doubles it, since it cannot come
// faster than the link's rate and the train comes at least that fast. So a gap
// below half the mean was not made by the link.
func divide(steps []step, room *scratch) window {
	room.values = slices.Grow(room.values[:0], len(steps))
	w := window{steps: steps, scratch: room}
	values := w.values
	for _, s := range steps {
		if s.train {
			values = append(values, float64(s.gap))
		}
	}
	if w.samples = len(values); w.samples == 0 {
		return w
	}
	gaps := sortInPlace(values)
	usual := gaps.median()
	longest := 4 * usual
	if pauses := gaps.within(longest+1, gaps[len(gaps)-1]+1); len(pauses) >= minBatches {
		longest = 2 * pauses.median()
	}
	var sum float64
	for _, g := range gaps {
		sum += min(g, longest)
	}
	mean := sum / float64(len(gaps))
	w.longest = float32(longest)
	w.cut = float32(max(min(mean/2, slowestCPU), mean/6))
	if wide := float32(2 * usual); wide > w.cut && usual < slowestCPU && heldBack(steps, wide) {
		w.cut = wide
	}
	if hold, trueMean := unevenBatches(gaps, float64(w.cut)); hold > 0 {
		mean = trueMean
		w.cut, w.longest = float32(1.5*mean), float32(2*hold)
	}
	markQueued(steps, float32(mean))
	return w
}

// unevenBatches recognises a host that is quick with some packets of a batch and
// slow with others, as on a page's first use. The slow gaps lie above cut, and
// would pass for the link's. The sign is that a quarter of the time or more goes
// in recurring pauses, far above the mean. It returns that pause and the mean gap, or zeros.
func unevenBatches(gaps sorted, cut float64) (pause, mean float64) {
	pause = gaps.weightedQuantile(0.75)
	usual := gaps.within(0, 2*pause)
	if len(gaps.within(pause/2, 2*pause)) < 2*minBatches {
		return 0, 0
	}
	mean = usual.mean()
	quick, slow := gaps.within(0, mean/4), gaps.within(max(cut, mean/4), 1.5*mean)
	if pause < 3*mean || 4*len(quick) < len(gaps) || 8*len(slow) < len(gaps) {
		return 0, 0
	}
	return pause, mean
}

// markQueued joins bursts that followed each other too closely for the link to
// fall idle, as when a train overflows the sender's ring. It reckons with a link
// a third faster than the mean gap says, to be safe from that gap's error.
func markQueued(steps []step, meanGap float32) {
	var backlog float32
	for i := range steps {
		s := &steps[i]
		backlog = max(backlog+0.75*meanGap-s.sendGap, 0)
		s.queued = s.train || backlog > 0 && i > 0 && steps[i-1].train && s.sendGap > 0
	}
}

// heldBack reports whether most packets that were sent apart arrived together,
// with gaps up to cut. That reveals batches which no train outlasts: one-way
// delay falls steeply within each (Prasad, Jain and Dovrolis).
func heldBack(steps []step, cut float32) bool {
	var apart, held, inRun int
	var sent, arrived float32
	// The time between two bursts says nothing unless the run has all of the first.
	whole := false
	for _, s := range steps {
		if !s.train {
			apart++
		}
		if s.gap > cut {
			if sent > 2*arrived {
				held += inRun
			}
			inRun, sent, arrived, whole = 0, 0, 0, !s.train
			continue
		}
		arrived += s.gap
		if !s.train && whole {
			sent, inRun = sent+s.sendGap, inRun+1
		}
		whole = whole || !s.train
	}
	return held >= minBatches && 3*held > apart
}

func (w *window) batched(i int) bool {
	return i >= 0 && i < len(w.steps) && w.steps[i].gap <= w.cut
}

// batches yields the batches that begin and end within steps. The first step
// of each is the pause before it.
func (w *window) batches(steps []step) iter.Seq[[]step] {
	return func(yield func([]step) bool) {
		start := -1
		for i, s := range steps {
			if s.gap <= w.cut {
				continue
			}
			if start >= 0 && !yield(steps[start:i]) {
				return
			}
			start = i
		}
	}
}

// trains yields each run of steps between packets that queued behind each other.
func (w *window) trains() iter.Seq[[]step] {
	return func(yield func([]step) bool) {
		start := 0
		for i := 0; i <= len(w.steps); i++ {
			if i < len(w.steps) && w.steps[i].queued {
				continue
			}
			if i > start && !yield(w.steps[start:i]) {
				return
			}
			start = i + 1
		}
	}
}

// extent returns the nanoseconds and the bits that steps cover.
func extent(steps []step) (nanos, bits float64) {
	for _, s := range steps {
		nanos += float64(s.gap)
		bits += s.bits()
	}
	return nanos, bits
}
