// Package survey tries the probe on random paths whose truth is known, in the
// simulator or with real packets through the emulated wire.
package survey

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/netpath"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// Trial is a path of the congestion survey, with what disturbs a probe besides.
type Trial struct {
	netpath.Case
	Path netpath.Path
	// Number is its place among the paths of its seed.
	Number int
	// Seed is for the path's own random choices.
	Seed uint64
	// CrossShare of the link's lowest rate is taken by Poisson traffic.
	CrossShare float64
	// Hold and Frames are the receiver's rx-usecs and rx-frames.
	Hold   time.Duration
	Frames int
	// NICFactor is the sender's line rate over the link's, or zero for no limit.
	NICFactor float64
	// Load has the probe send streams, and not only trains.
	Load bool
}

// Draw returns trial n of a seed.
func Draw(seed uint64, n int, bounds netpath.Bounds) (Trial, error) {
	genes := netpath.RandomGenes(seed, n)
	random := rand.New(rand.NewPCG(genes[0], genes[1]))
	t := Trial{Case: genes.Case(bounds), Number: n, Seed: random.Uint64()}
	between := func(lo, hi float64) float64 { return lo * math.Pow(hi/lo, random.Float64()) }
	if random.Float64() < 0.3 {
		t.CrossShare = math.Round(5+55*random.Float64()) / 100
	}
	if random.Float64() < 0.4 {
		t.Hold = time.Duration(between(10, 500)) * time.Microsecond
		if random.Float64() < 0.3 {
			t.Frames = int(between(4, 129))
		}
	}
	if random.Float64() < 0.2 {
		t.NICFactor = []float64{1, 1, 2.5, 10}[random.IntN(4)]
	}
	var err error
	t.Path, err = netpath.Parse(t.Spec, nil)
	return t, err
}

// rates returns the lowest, the mean and the highest rate of the link in a span.
func (t Trial) rates(during netpath.Span) (low, mean, high float64) {
	out := t.Path.Out
	low = math.Inf(1)
	steps := append([]netpath.RateChange{{BitsPerSecond: out.BitsPerSecond}}, out.Changes...)
	for i, step := range steps {
		until := during.To
		if i+1 < len(steps) {
			until = min(until, steps[i+1].At)
		}
		if lasts := until - max(step.At, during.From); lasts > 0 {
			low, high = min(low, step.BitsPerSecond), max(high, step.BitsPerSecond)
			mean += step.BitsPerSecond * float64(lasts) / float64(during.To-during.From)
		}
	}
	return low, mean, high
}

// crossRate never overloads the link by itself.
func (t Trial) crossRate() float64 {
	low, _, _ := t.rates(netpath.Span{To: netpath.Never})
	return t.CrossShare * low
}

// String describes the trial in the terms of --path, and what it adds.
func (t Trial) String() string {
	var changes int
	var parts []string
	for item := range strings.SplitSeq(t.Spec, ",") {
		if strings.Contains(item, "change=") {
			changes++
		} else {
			parts = append(parts, item)
		}
	}
	parts = []string{strings.Join(parts, ",")}
	if changes > 0 {
		parts = append(parts, fmt.Sprintf("%d changes of rate", changes))
	}
	if t.CrossShare > 0 {
		parts = append(parts, "cross traffic of "+units.FormatRate(t.crossRate()))
	}
	if t.Hold > 0 {
		parts = append(parts, fmt.Sprintf("rx-usecs %d rx-frames %d", t.Hold.Microseconds(), t.Frames))
	}
	if t.NICFactor > 0 {
		parts = append(parts, fmt.Sprintf("a NIC of %g times the rate", t.NICFactor))
	}
	return strings.Join(parts, "; ")
}
