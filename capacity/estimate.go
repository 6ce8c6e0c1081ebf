package capacity

import "time"

// Estimator turns arrivals into an estimate of capacity. Its memory is bounded
// however many it is given.
type Estimator interface {
	// Add takes every data packet of one flow, in arrival order.
	Add(a Arrival)
	// Estimate covers all that was added. More may be added afterwards.
	Estimate() Estimate
}

// Estimate is a capacity in bits per second of whole IP packets.
type Estimate struct {
	// BitsPerSecond is zero if the estimator cannot tell.
	BitsPerSecond float64
	// Low and High show the spread of the samples that were kept. They do not
	// cover an estimator's bias.
	Low, High float64
	// Kept counts the gaps that the figure rests on, of Samples between
	// packets that were sent back to back.
	Kept, Samples int
	// Basis says how the figure was reached, or why there is none.
	Basis Basis
}

// Known reports whether the estimator could tell.
func (e Estimate) Known() bool { return e.BitsPerSecond > 0 }

// Basis is the evidence behind an Estimate.
type Basis string

// The bases. The first four come with a figure and the others without.
const (
	FromMedian Basis = "median of pair gaps"
	FromMean   Basis = "mean of gaps"
	FromMode   Basis = "capacity mode of unbatched gaps"
	FromTrains Basis = "trains across batch boundaries"

	TooFewSamples Basis = "too few packets were sent back to back"
	AllInBatches  Basis = "packets sent back to back arrived in one batch"
	Scattered     Basis = "trains disagree, as when the receiver cannot keep up"
	Shaped        Basis = "most of each train passed at once and the rest far slower, as through a token bucket"
)

// Coalescence describes how a receiver batches its arrivals. A hold shorter
// than one packet's time on the wire makes no batches, and is not seen.
type Coalescence struct {
	// Detected is true if arrivals come in batches as a rule.
	Detected bool
	// BatchPackets is the usual size of a batch. It is rx-frames if that is
	// the limit that fires.
	BatchPackets int
	// Hold is the usual time from one batch to the next while packets keep
	// coming. If the timer is the limit that fires, rx-usecs is at most one
	// packet's time below it.
	Hold time.Duration
	// BatchedShare is the fraction of packets that followed their predecessor
	// at the CPU's speed. Stalls of the host count too, even if not Detected.
	BatchedShare float64
}
