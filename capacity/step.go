package capacity

import "time"

const (
	// minProbeBytes excludes packets whose gap is mostly per-packet overhead.
	minProbeBytes = 512
	// maxPairLag is how far apart a plain UDT sender may stamp the two
	// packets of a pair. Beyond it the sender was waiting for data.
	maxPairLag = 50 * time.Microsecond
	pairEvery  = 16
)

// step leads from one arrival to the next.
type step struct {
	gap, sendGap float32 // nanoseconds, at the receiver and at the sender
	bytes        uint16  // of the later packet
	// train is set if the two left back to back, and queued if at least they
	// met at the bottleneck.
	train, queued bool
}

// perBit is the gap in nanoseconds per bit: the inverse of a rate.
func (s step) perBit() float64 { return float64(s.gap) / s.bits() }

func (s step) bits() float64 { return 8 * float64(s.bytes) }

// rateOf turns nanoseconds per bit into bits per second.
func rateOf(perBit float64) float64 {
	if perBit <= 0 {
		return 0
	}
	return 1e9 / perBit
}

func stepBetween(prev, a Arrival) step {
	return step{
		gap:     float32(max(a.At-prev.At, 0)),
		sendGap: float32(max(a.Sent-prev.Sent, 0)),
		bytes:   uint16(min(max(a.Bytes, 1), 1<<16-1)),
		train:   BackToBack(prev, a),
	}
}

// BackToBack reports whether a left the sender right behind prev, so that the
// gap between their arrivals is a sample of the path's capacity.
func BackToBack(prev, a Arrival) bool {
	if a.Number != prev.Number+1 || a.Bytes != prev.Bytes || a.Bytes < minProbeBytes || a.At < prev.At {
		return false
	}
	lag := a.Sent - prev.Sent
	return lag == 0 || a.Number%pairEvery == 1 && lag > 0 && lag <= maxPairLag
}
