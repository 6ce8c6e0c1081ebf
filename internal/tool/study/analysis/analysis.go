// Package analysis reduces a study's samples to figures per setting and clock,
// and recommends a setting. A fresh study and a saved one take the same way.
package analysis

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/xdpudt/xdpudt/capacity"
	"github.com/xdpudt/xdpudt/internal/tool/study/samples"
)

// Clock indexes the sources of stamps, nearest the wire first.
type Clock int

// The clocks.
const (
	Hardware Clock = iota
	Kernel
	User
	clockCount
)

// Method indexes the estimators.
type Method int

// The methods.
const (
	PairMedian Method = iota
	PairMean
	Aware
	methodCount
)

// Methods lists the estimators in the order of presentation.
var Methods = []Method{PairMedian, PairMean, Aware}

func (m Method) String() string {
	return [...]string{"pair median", "pair mean", "coalescence-aware"}[m]
}

// GivenCapacity is the source of a capacity that the user stated.
const GivenCapacity = "given with --capacity"

// Study is all that a report shows of the samples.
type Study struct {
	samples.Header
	// Settings are in the order of their first run.
	Settings []*Setting
	// Clocks are those that stamped any packet.
	Clocks []Clock
	// Reference is the capacity in bit/s that errors are relative to, or zero.
	// ReferenceSource says where it comes from.
	Reference       float64
	ReferenceSource string
	Packets         int64
	// PacketBytes is the size of the largest packet.
	PacketBytes int
}

// Setting gathers the repeats of one coalescing setting.
type Setting struct {
	Name string
	Runs []samples.Run
	// Views is indexed by Clock.
	Views [clockCount]View
}

// View is a setting as one clock saw it.
type View struct {
	// Estimates is indexed by Method. It and Coalescence have an entry per run.
	Estimates   [methodCount][]capacity.Estimate
	Coalescence []capacity.Coalescence
	Gaps        Histogram
}

// Read analyses a CSV, pcap or pcapng file. A capacity above zero, in bit/s,
// overrides the file's own.
func Read(in io.Reader, trueCapacity float64) (*Study, error) {
	c := &collector{open: map[int]*openRun{}, byName: map[string]*Setting{}}
	header, err := samples.Read(in, c)
	if err != nil {
		return nil, err
	}
	s := &c.study
	s.Header = header
	for clock := range clockCount {
		if c.stamped[clock] {
			s.Clocks = append(s.Clocks, clock)
		}
	}
	if len(s.Clocks) == 0 {
		return nil, errNoStamps
	}
	s.chooseReference(trueCapacity)
	return s, nil
}

func (s *Study) chooseReference(given float64) {
	switch {
	case given > 0:
		s.Reference, s.ReferenceSource = given, GivenCapacity
	case s.CapacityKbit.Value > 0:
		s.Reference, s.ReferenceSource = 1e3*float64(s.CapacityKbit.Value), s.CapacitySource
	default:
		var all []float64
		for _, setting := range s.Settings {
			if r := setting.Views[s.Clocks[0]].Capacity(Aware); r.Count > 0 {
				all = append(all, r.Median)
			}
		}
		s.Reference = rangeOf(all).Median
		s.ReferenceSource = "not known; this is the coalescence-aware estimate, so that estimator's errors flatter it"
	}
}

// ClockName names a clock for people.
func (s *Study) ClockName(c Clock) string {
	switch {
	case c == Hardware:
		return "hardware"
	case c == User:
		return "user space"
	case strings.EqualFold(s.KernelStamps, "xdp"):
		return "XDP"
	case s.KernelStamps == "":
		return "kernel"
	default:
		return s.KernelStamps
	}
}

// Range sums up the repeats that gave a figure. With Count zero there is none.
type Range struct {
	Min, Median, Max float64
	Count            int
}

func rangeOf(values []float64) Range {
	n := len(values)
	if n == 0 {
		return Range{}
	}
	slices.Sort(values)
	return Range{values[0], (values[(n-1)/2] + values[n/2]) / 2, values[n-1], n}
}

// Capacity is in bit/s, over the runs in which m could tell.
func (v *View) Capacity(m Method) Range {
	var known []float64
	for _, e := range v.Estimates[m] {
		if e.Known() {
			known = append(known, e.BitsPerSecond)
		}
	}
	return rangeOf(known)
}

// Batching is the median run's, by batch size.
func (v *View) Batching() capacity.Coalescence {
	if len(v.Coalescence) == 0 {
		return capacity.Coalescence{}
	}
	all := slices.Clone(v.Coalescence)
	slices.SortStableFunc(all, func(a, b capacity.Coalescence) int { return a.BatchPackets - b.BatchPackets })
	return all[len(all)/2]
}

// Error is how far m's median is from the reference, as a signed fraction.
func (s *Study) Error(v *View, m Method) (fraction float64, ok bool) {
	r := v.Capacity(m)
	if r.Count == 0 || s.Reference == 0 {
		return math.NaN(), false
	}
	return r.Median/s.Reference - 1, true
}

// Goodput is in bit/s.
func (s *Setting) Goodput() Range {
	return s.over(1e3, func(r samples.Run) samples.Number { return r.GoodputKbit })
}

// RTT is the runs' median round trip, in microseconds.
func (s *Setting) RTT() Range {
	return s.over(1e-3, func(r samples.Run) samples.Number { return r.RTTMedianNanos })
}

// RTTP99 is the runs' 99th percentile, in microseconds.
func (s *Setting) RTTP99() Range {
	return s.over(1e-3, func(r samples.Run) samples.Number { return r.RTTP99Nanos })
}

// BulkBatch is the usual batch under load, in packets.
func (s *Setting) BulkBatch() Range {
	return s.over(1, func(r samples.Run) samples.Number { return r.BulkBatchPackets })
}

// BulkHold is the time from one batch to the next under load, in nanoseconds.
func (s *Setting) BulkHold() Range {
	return s.over(1, func(r samples.Run) samples.Number { return r.BulkHoldNanos })
}

// CPU is in percent of one core.
func (s *Setting) CPU() Range {
	return s.over(0.1, func(r samples.Run) samples.Number { return r.CPUPermille })
}

func (s *Setting) over(scale float64, field func(samples.Run) samples.Number) Range {
	var values []float64
	for _, r := range s.Runs {
		if n := field(r); n.Valid {
			values = append(values, scale*float64(n.Value))
		}
	}
	return rangeOf(values)
}

// SettingName describes a run's setting in ethtool's words, or else is its label.
func SettingName(r samples.Run) string {
	var parts []string
	if r.Adaptive.Value != 0 {
		return cmp.Or(r.Label, "adaptive-rx on")
	}
	if r.RxUsecs.Valid {
		parts = append(parts, fmt.Sprint("rx-usecs ", r.RxUsecs.Value))
	}
	if r.RxFrames.Value > 0 {
		parts = append(parts, fmt.Sprint("rx-frames ", r.RxFrames.Value))
	}
	switch {
	case len(parts) > 0:
		return strings.Join(parts, " ")
	case r.Label != "":
		return r.Label
	default:
		return "unknown setting"
	}
}
