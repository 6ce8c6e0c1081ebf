package cc

import (
	"math"
	"time"
)

// spuriousWatch finds out that a loss or a timeout was none. TCP learns that
// from timestamps or D-SACK. Here a loss was spurious if its packets are
// acknowledged before a repair could have been, and a timeout if the whole
// flight is acknowledged and none of it reported missing.
type spuriousWatch struct {
	leastRTT time.Duration
	precise  bool
	timedOut bool
	end      uint64        // the first packet beyond those in doubt, or zero
	deadline time.Duration // for their acknowledgement
}

func newSpuriousWatch(p Path) spuriousWatch {
	return spuriousWatch{leastRTT: p.RTT, precise: p.Precise}
}

// watching reports whether an episode is still in doubt.
func (w *spuriousWatch) watching() bool { return w.end > 0 }

// dismiss ends the doubt.
func (w *spuriousWatch) dismiss() { w.end = 0 }

// begin doubts the losses or the timeout in f.
func (w *spuriousWatch) begin(f *Feedback) {
	w.timedOut, w.end = f.Timeout, 0
	switch {
	case !f.Timeout:
		// The margin is for a path that has just become shorter.
		w.deadline = f.Now + w.leastRTT*3/4
		w.extend(f)
	case w.precise && f.Lost == 0:
		// A plain peer is sent repairs on a guess, so its ACK proves nothing.
		w.end, w.deadline = f.Next, math.MaxInt64
	}
}

func (w *spuriousWatch) extend(f *Feedback) {
	for _, loss := range f.Losses {
		w.end = max(w.end, loss.First+uint64(loss.Count))
	}
}

// cleared takes every Feedback, and reports whether the episode proved spurious.
func (w *spuriousWatch) cleared(f *Feedback) bool {
	if f.MinRTT > 0 && (w.leastRTT == 0 || f.MinRTT < w.leastRTT) {
		w.leastRTT = f.MinRTT
	}
	if !w.watching() {
		return false
	}
	if f.Now >= w.deadline || w.timedOut && f.Lost > 0 {
		w.dismiss()
		return false
	}
	if w.extend(f); f.Acked < w.end {
		return false
	}
	w.dismiss()
	return true
}
