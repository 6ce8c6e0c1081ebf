package capacity

import (
	"slices"
	"sync"
)

const (
	// liveWarmup full packets pass before Live allocates, so that connections
	// which carry only small exchanges never do.
	liveWarmup = 24
	// The first window is read as it fills, from liveWindowMin packets on, for
	// an early answer. Windows grow to liveWindowMax if batches hide the link.
	liveWindowMin, liveWindow, liveWindowMax = 64, 1024, 4096
	// liveResults is a provisional reading and those of five full windows.
	liveResults = 6
	// liveRest calls of Capacity pass between two full windows. Only flows
	// above some 300 Mbit/s fill them faster, and are then sampled more thinly.
	liveRest = 3
)

var liveScratch = sync.Pool{New: func() any { return new(scratch) }}

// Live is the estimator of a running connection: Aware's method, applied to the
// latest packets only. The zero value is ready.
type Live struct {
	// WireStamps says that the NIC stamps arrivals, so that no batch can make a gap.
	WireStamps bool

	prev Arrival
	rate rateMeter
	// steps fills to limit and then waits for Capacity to read it, so a fast
	// flow is sampled and its cost stays bounded. It is due at that length.
	steps      []step
	limit, due uint16
	results    [liveResults]float32 // bit/s, newest first; zero for "cannot tell"
	// verified has a bit for each result, the newest lowest, that its window bore out.
	verified     uint8
	warmup, rest uint8
}

// Add takes every data packet, in arrival order, resent ones included.
func (l *Live) Add(a Arrival) {
	if l.prev.Bytes > 0 {
		l.rate.add(a.At-l.prev.At, a.Sent-l.prev.Sent, a.Bytes)
		if len(l.steps) < int(l.limit) {
			l.steps = append(l.steps, stepBetween(l.prev, a))
		} else if l.limit == 0 && a.Bytes >= minProbeBytes {
			if l.warmup++; l.warmup >= liveWarmup {
				l.limit, l.due = liveWindow, liveWindowMin
			}
		}
	}
	l.prev = a
}

// Capacity returns the path's capacity in bits per second of IP packets, or
// zero if it cannot tell. Call it regularly, such as every SYN: it does the work.
func (l *Live) Capacity() float64 {
	if l.rest > 0 {
		l.rest--
	} else if l.limit > 0 && len(l.steps) >= int(l.due) {
		l.readWindow()
	}
	return medianKnown(l.results)
}

// Verified is Capacity for people to read: it is zero unless the arrivals also rule
// out that batches made the figure. It is as of the last call of Capacity, whose
// best guess suits a congestion controller better than none.
func (l *Live) Verified() float64 {
	results, lead := l.results, 0
	for i, r := range results {
		if l.verified>>i&1 == 1 {
			lead++
		} else if r > 0 {
			results[i], lead = 0, lead-1
		}
	}
	if lead < 0 {
		return 0
	}
	return medianKnown(results)
}

// medianKnown is the median of the readings that could tell, or zero.
func medianKnown(results [liveResults]float32) float64 {
	slices.Sort(results[:])
	for i, r := range results {
		if r > 0 {
			return float64(results[(i+liveResults-1)/2])
		}
	}
	return 0
}

func (l *Live) readWindow() {
	room, _ := liveScratch.Get().(*scratch)
	w := divide(l.steps, room)
	e := w.estimate()
	verified := l.verified &^ 1
	if w.verifies(e, l.WireStamps) {
		verified |= 1
	}
	liveScratch.Put(room)

	if e.Basis == AllInBatches || e.Basis == FromMean {
		l.limit = liveWindowMax
	}
	if len(l.steps) < int(l.limit) { // provisional: the next reading replaces it
		l.results[0], l.verified = float32(e.BitsPerSecond), verified
		l.due = min(2*uint16(len(l.steps)), l.limit)
		return
	}
	// A window without samples says nothing against the earlier ones.
	if e.Basis != TooFewSamples {
		l.results[0] = float32(e.BitsPerSecond)
		copy(l.results[1:], l.results[:])
		l.results[0], l.verified = 0, verified<<1
	}
	l.steps, l.due, l.rest = l.steps[:0], l.limit, liveRest
}

// ArrivalRate returns the rate at which packets have been arriving while the
// sender was not idle, in bits per second, or zero if too few have. Call it
// regularly: each answer covers the packets since the one before.
func (l *Live) ArrivalRate() float64 { return l.rate.read() }

// Reset forgets all arrivals and frees the memory.
func (l *Live) Reset() { *l = Live{WireStamps: l.WireStamps} }
