package cc

import "math"

const (
	// defaultWindow is TCP's usual first window, in packets.
	defaultWindow = 10
	// minWindow is the least window after a loss. A timeout leaves one packet.
	minWindow = 2

	// TCP spreads a window over the round trip by acknowledging every packet.
	// UDT's reports cover many, so the pacer does the spreading, a little
	// faster than the window needs so that the window stays in charge.
	slowStartPace = 2
	avoidancePace = 1.25
)

func firstWindow(field *float64) param { return number("window", field, defaultWindow, 1, 1e6) }

// tcpWindow is what the TCP-like algorithms have in common: slow start, one
// decrease per round trip, and no growth while that loss is being repaired.
type tcpWindow struct {
	size, threshold, limit float64
	recoveryEnd            uint64 // the first packet sent after the last decrease
	rttSeconds             float64
}

func newTCPWindow(p Path, size float64) tcpWindow {
	return tcpWindow{
		size:       size,
		threshold:  math.Inf(1),
		limit:      max(float64(p.PeerWindow), minWindow),
		rttSeconds: p.RTT.Seconds(),
	}
}

// newLoss reports whether a packet sent since the last decrease was lost.
func (w *tcpWindow) newLoss(f *Feedback) bool {
	for _, loss := range f.Losses {
		if loss.First+uint64(loss.Count) > w.recoveryEnd {
			return true
		}
	}
	return false
}

func (w *tcpWindow) recovering(f *Feedback) bool {
	return f.Reached <= w.recoveryEnd && w.recoveryEnd > 0
}

// decrease sets the window to size, or after a timeout sends it there by slow
// start.
func (w *tcpWindow) decrease(f *Feedback, size float64) {
	// Timeouts in a row say nothing new about the path's size.
	if !f.Timeout || w.size > 1 {
		w.threshold = min(max(size, minWindow), w.limit)
	}
	w.size = w.threshold
	if f.Timeout {
		w.size = 1
	}
	w.recoveryEnd = f.Next
}

// advance does slow start, and returns for how many round trips of congestion
// avoidance the rest of the delivered packets count.
func (w *tcpWindow) advance(f *Feedback) (rounds float64) {
	unused := (f.AppLimited || f.HostLimited) && !f.WindowLimited
	if unused || w.size >= w.threshold && w.recovering(f) {
		return 0
	}
	step := min(f.Delivered, max(w.threshold-w.size, 0))
	w.grow(step)
	return (f.Delivered - step) / w.size
}

func (w *tcpWindow) grow(packets float64) { w.size = min(w.size+packets, w.limit) }

func (w *tcpWindow) observe(f *Feedback) {
	if f.RTT > 0 {
		w.rttSeconds = f.RTT.Seconds()
	}
}

func (w *tcpWindow) decision(ecn bool) Decision {
	d := Decision{Window: w.size, Eager: true, ECN: ecn}
	if w.rttSeconds > 0 {
		pace := avoidancePace
		if w.size < w.threshold {
			pace = slowStartPace
		}
		d.Rate = pace * w.size / w.rttSeconds
	}
	return d
}
