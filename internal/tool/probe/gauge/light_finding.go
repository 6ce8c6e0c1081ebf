package gauge

import (
	"math"
	"slices"
	"time"

	"github.com/xdpudt/xdpudt/capacity"
)

// Warning is a reason why a figure may be wrong, or more than a transfer would get.
type Warning string

// The warnings. All but the last are of trains alone.
const (
	Overflowed Warning = "longer trains lost packets, to a short or full queue or to a policer; a policer allows less than the speed of its bursts"
	Batched    Warning = "packets arrived in batches, as from interrupt coalescing or a radio's slots; other traffic then makes trains read low"
	Uneven     Warning = "the gaps disagree, as with other traffic, a radio's slots, a shaper's burst or a changing rate"
	Jittery    Warning = "the delay varies by much of a short train's time, as with a radio's slots or other traffic"
	Brief      Warning = "the trains passed so quickly that a host or a token bucket's burst may have set their speed"
	Shared     Warning = "other traffic shares the link, and a transfer would get less"
)

// The bases that trains add to those of package capacity. None comes with a figure.
const (
	WithinSlots capacity.Basis = "a short train spans too few batches, as with a radio's slots"
	WithinBurst capacity.Basis = "the trains passed at once, as through a policer, a radio's slot or a very short queue"
	Erratic     capacity.Basis = "some gaps show a far faster link than whole trains do"
)

const (
	// agreement is the ratio within which two rates count as the same.
	agreement = 1.06
	// mostAboveTrains is how far other traffic can put the capacity above a train's rate.
	mostAboveTrains = 2
	// jitterShare of a train's time is the most jitter that passes. Slots a tenth as
	// long as the train, which can put it off by as much, make that.
	jitterShare = 0.03
	// hostGap is the longest that a host usually takes over a packet.
	hostGap = 8 * time.Microsecond
	// pairPeriod is the number of packets from one of UDT's pairs to the next.
	pairPeriod = 16
)

func (s *trainSearch) finding() Finding {
	trains := withGaps(s.samples)
	if len(trains) < fewestSamples/2 && !s.queuedEnough() { // the probe ended early
		trains = withGaps(s.all)
		trains = trains[max(len(trains)-fewestSamples, 0):]
	}
	panel := panelOf(trains)
	e := panel.Aware.Estimate()
	f := Finding{Coalescence: panel.Aware.Coalescence(), PairMedian: panel.Median.Estimate(), PairMean: panel.Mean.Estimate()}
	whole := medianOf(trains, train.rate)

	lasts := time.Duration(medianOf(trains, func(t train) float64 { return float64(t.lasts) }))
	packetTime := time.Duration(medianOf(trains, func(t train) float64 { return float64(t.packetTime()) }))
	pauses := medianOf(trains, func(t train) float64 { return float64(t.pauses) })
	batched := e.Basis != capacity.FromMode && f.Coalescence.Detected
	f.Lossy = s.lossy()
	switch {
	case len(trains) == 0:
		// The estimate says why there is no figure.
	case (f.Lossy || e.Known()) && packetTime < hostGap && lasts < seconds(usualHold):
		e = capacity.Estimate{Samples: e.Samples, Basis: WithinBurst}
	case e.Known() && batched && pauses < fewestPauses:
		e = capacity.Estimate{Samples: e.Samples, Basis: WithinSlots}
	case !batched && e.BitsPerSecond > mostAboveTrains*whole:
		e = capacity.Estimate{Samples: e.Samples, Basis: Erratic}
	}
	e.Low, e.High = min(e.Low, e.BitsPerSecond/(1+floor)), max(e.High, e.BitsPerSecond*(1+floor))
	f.Capacity = e

	if f.Lossy {
		f.Warnings = append(f.Warnings, Overflowed)
	} else {
		f.UnpolicedBytes = s.longestBytes() / 2
	}
	if !e.Known() {
		return f
	}
	if batched {
		f.Warnings = append(f.Warnings, Batched)
	}
	if e.High > agreement*agreement*e.Low || !batched && math.Abs(math.Log(whole/e.BitsPerSecond)) > math.Log(agreement) {
		f.Warnings = append(f.Warnings, Uneven)
	}
	// Slots longer than a packet's time would have made batches.
	timed, jitter := medianOf(trains, func(t train) float64 { return t.timeOf(t.head).Seconds() }), s.jitter()
	if pauses < enoughPauses && jitter > jitterShare*timed && jitter < packetTime.Seconds()/2 {
		f.Warnings = append(f.Warnings, Jittery)
	}
	if lasts < enoughTime {
		f.Warnings = append(f.Warnings, Brief)
	}
	return f
}

// jitter is the usual change, in seconds, of the delay from one train's first packet
// to the next one's.
func (s *trainSearch) jitter() float64 {
	var changes []float64
	trains := withGaps(s.all)
	for i := 1; i < len(trains); i++ {
		from, to := trains[i-1].arrivals[0], trains[i].arrivals[0]
		changes = append(changes, (to.At - from.At - (to.Sent - from.Sent)).Abs().Seconds())
	}
	slices.Sort(changes)
	return quantile(changes, 0.5)
}

// withGaps leaves out the trains that lost too much to be timed.
func withGaps(trains []train) []train {
	return slices.DeleteFunc(slices.Clone(trains), func(t train) bool { return len(t.gaps) <= t.head })
}

// panelOf gives the estimators what follows each train's head. It renumbers that so
// that it holds a pair, as a short train seldom would, in another place each time.
func panelOf(trains []train) *capacity.Panel {
	var panel capacity.Panel
	for i, t := range trains {
		body := t.arrivals[t.head:]
		for _, a := range body {
			a.Number += uint64(i+1)*pairPeriod*MaxBurst - body[i%(len(body)-1)].Number
			panel.Add(a)
		}
	}
	return &panel
}

func medianOf(trains []train, value func(train) float64) float64 {
	values := make([]float64, len(trains))
	for i, t := range trains {
		values[i] = value(t)
	}
	slices.Sort(values)
	return quantile(values, 0.5)
}

// rate is that of all that follows the train's head.
func (t train) rate() float64 {
	return 8 * float64(t.arrivals[t.head].Bytes*(len(t.gaps)-t.head)) / max(t.timeOf(t.head), 1).Seconds()
}

// longestBytes is the most that one train put through.
func (s *trainSearch) longestBytes() (most float64) {
	for _, t := range s.all {
		if len(t.arrivals) > 0 {
			most = max(most, float64(len(t.arrivals)*t.arrivals[0].Bytes))
		}
	}
	return most
}
