package analysis

import (
	"errors"
	"math"
	"time"

	"github.com/xdpudt/xdpudt/capacity"
	"github.com/xdpudt/xdpudt/internal/tool/study/samples"
)

var errNoStamps = errors.New("no packet has an arrival time in hardware_ns, kernel_ns or user_ns")

// Gaps are binned by their logarithm. The first bin also takes all shorter
// gaps, zero included, and the last all longer ones.
const (
	shortestGap   = 10 * time.Nanosecond
	binsPerDecade = 32
	gapBins       = 7 * binsPerDecade
)

// Histogram counts the gaps between packets that were sent back to back.
type Histogram struct {
	Counts [gapBins]int64
	Total  int64
}

// BinEnd is the gap at which bin i ends, in microseconds.
func BinEnd(i int) float64 {
	return shortestGap.Seconds() * 1e6 * math.Pow(10, float64(i+1)/binsPerDecade)
}

func (h *Histogram) add(gap time.Duration) {
	bin := int(binsPerDecade * math.Log10(float64(max(gap, shortestGap))/float64(shortestGap)))
	h.Counts[min(bin, gapBins-1)]++
	h.Total++
}

func (h *Histogram) merge(other *Histogram) {
	for i, n := range other.Counts {
		h.Counts[i] += n
	}
	h.Total += other.Total
}

// openRun has estimators of its own for each clock, so that no two are mixed.
type openRun [clockCount]struct {
	panel capacity.Panel
	prev  capacity.Arrival
	gaps  Histogram
}

// collector is the samples.Sink. It holds estimators only for runs not yet ended.
type collector struct {
	study   Study
	open    map[int]*openRun
	byName  map[string]*Setting
	stamped [clockCount]bool
}

func (c *collector) Packet(run int, p samples.Packet) {
	open := c.open[run]
	if open == nil {
		open = new(openRun)
		c.open[run] = open
	}
	c.study.Packets++
	c.study.PacketBytes = max(c.study.PacketBytes, p.Bytes)
	for clock, at := range [clockCount]time.Duration{p.Hardware, p.Kernel, p.User} {
		if at == 0 {
			continue
		}
		o, a := &open[clock], capacity.Arrival{Number: p.Number, Sent: p.Sent, At: at, Bytes: p.Bytes}
		o.panel.Add(a)
		if capacity.BackToBack(o.prev, a) {
			o.gaps.add(a.At - o.prev.At)
		}
		o.prev, c.stamped[clock] = a, true
	}
}

func (c *collector) EndRun(run int, r samples.Run) {
	name := SettingName(r)
	s := c.byName[name]
	if s == nil {
		s = &Setting{Name: name}
		c.byName[name] = s
		c.study.Settings = append(c.study.Settings, s)
	}
	s.Runs = append(s.Runs, r)
	open := c.open[run]
	delete(c.open, run)
	for clock := range clockCount {
		if open == nil || open[clock].prev.At == 0 {
			continue
		}
		p, v := &open[clock].panel, &s.Views[clock]
		for m, e := range [methodCount]capacity.Estimator{&p.Median, &p.Mean, &p.Aware} {
			v.Estimates[m] = append(v.Estimates[m], e.Estimate())
		}
		v.Coalescence = append(v.Coalescence, p.Aware.Coalescence())
		v.Gaps.merge(&open[clock].gaps)
	}
}
