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
	Brief      Warning = "the trains passed so quickly that a host or a token bucket's burst may have set their speed"
	Shared     Warning = "other traffic shares the link, and a transfer would get less"
)

// The bases that trains add to those of package capacity. Neither comes with a figure.
const (
	WithinSlots capacity.Basis = "a short train spans too few batches, as with a radio's slots"
	WithinBurst capacity.Basis = "trains passed at once or lost packets, as through a policer or a very short queue"
)

const (
	// agreement is the ratio within which two rates count as the same.
	agreement = 1.06
	// hostGap is the longest that a host usually takes over a packet.
	hostGap = 8 * time.Microsecond
	// pairPeriod is the number of packets from one of UDT's pairs to the next.
	pairPeriod = 16
)

func (s *trainSearch) finding() Finding {
	trains := s.samples
	if len(trains) < fewestSamples/2 { // the probe was cut short
		trains = s.all[max(len(s.all)-fewestSamples, 0):]
	}
	panel := panelOf(trains)
	e := panel.Aware.Estimate()
	f := Finding{Coalescence: panel.Aware.Coalescence(), PairMedian: panel.Median.Estimate(), PairMean: panel.Mean.Estimate()}

	lasts := time.Duration(medianOf(trains, func(t train) float64 { return float64(t.lasts) }))
	packetTime := time.Duration(medianOf(trains, func(t train) float64 { return float64(t.packetTime()) }))
	pauses := medianOf(trains, func(t train) float64 { return float64(t.pauses) })
	batched := e.Basis != capacity.FromMode && f.Coalescence.Detected
	f.Lossy = s.ceiling < MaxBurst
	switch {
	case f.Lossy && packetTime < hostGap && lasts < seconds(usualHold):
		e = capacity.Estimate{Samples: e.Samples, Basis: WithinBurst}
	case e.Known() && batched && pauses < fewestPauses:
		e = capacity.Estimate{Samples: e.Samples, Basis: WithinSlots}
	}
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
	whole := medianOf(trains, train.rateAfterBurst)
	if e.High > agreement*agreement*e.Low || !batched && math.Abs(math.Log(whole/e.BitsPerSecond)) > math.Log(agreement) {
		f.Warnings = append(f.Warnings, Uneven)
	}
	if lasts < enoughTime {
		f.Warnings = append(f.Warnings, Brief)
	}
	return f
}

// panelOf renumbers each train so that a pair lies in its middle, since a short one
// would seldom hold any.
func panelOf(trains []train) *capacity.Panel {
	var panel capacity.Panel
	for i, t := range trains {
		if len(t.arrivals) == 0 {
			continue
		}
		middle := t.arrivals[(len(t.arrivals)-1)/2].Number
		for _, a := range t.arrivals {
			a.Number += uint64(i+1)*pairPeriod*MaxBurst - middle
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

// rateAfterBurst leaves out the head of a train that a token bucket let through at
// once, and the pause after it, which is a part of a packet's time.
func (t train) rateAfterBurst() float64 {
	from := slices.IndexFunc(t.gaps, t.isPause)
	if from > 0 {
		from++
	}
	if from < 0 || from == len(t.gaps) {
		return 0
	}
	first, last := t.arrivals[from], t.arrivals[len(t.gaps)]
	return 8 * float64(last.Bytes*(len(t.gaps)-from)) / max(last.At-first.At, 1).Seconds()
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
