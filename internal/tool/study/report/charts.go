package report

import (
	"fmt"
	"math"
	"slices"

	"github.com/xdpudt/xdpudt/internal/tool/chart"
	"github.com/xdpudt/xdpudt/internal/tool/printable"
	"github.com/xdpudt/xdpudt/internal/tool/study/analysis"
	"github.com/xdpudt/xdpudt/internal/tool/study/effect"
	"github.com/xdpudt/xdpudt/internal/tool/study/samples"
)

const (
	// perChart settings get a colour each. Further ones go on further charts.
	perChart   = 7
	maxPlotted = 4 * perChart
	maxLabel   = 28 // characters
)

// plotter makes the charts of a few of a study's settings.
type plotter struct {
	study    *analysis.Study
	settings []*analysis.Setting
}

func charts(s *analysis.Study) (estimates, gaps, costs []chart.Chart) {
	for settings := range slices.Chunk(s.Settings[:min(len(s.Settings), maxPlotted)], perChart) {
		p := plotter{s, settings}
		for _, clock := range s.Clocks {
			estimates, gaps = append(estimates, p.estimates(clock)), append(gaps, p.gaps(clock))
		}
		costs = append(costs, p.costs()...)
	}
	return estimates, gaps, costs
}

func (p plotter) blank(title string) chart.Chart {
	c := chart.Chart{Title: printable.Line(title)}
	if p.study.Origin == samples.OriginEmulated {
		c.Origin = chart.Emulated
	}
	return c
}

func (p plotter) bySetting(title string, y chart.Axis) chart.Chart {
	c := p.blank(title)
	if c.Y = y; p.settings[0].Runs[0].RxUsecs.Valid {
		c.X.Label = "rx-usecs/rx-frames"
	}
	for _, s := range p.settings {
		c.Categories = append(c.Categories, label(s))
	}
	return c
}

// label is short enough for an axis.
func label(s *analysis.Setting) string {
	run := s.Runs[0]
	switch {
	case run.Adaptive.Value != 0:
		return "adaptive"
	case run.RxUsecs.Valid && run.RxFrames.Value > 0:
		return fmt.Sprintf("%d µs/%d", run.RxUsecs.Value, run.RxFrames.Value)
	case run.RxUsecs.Valid:
		return fmt.Sprintf("%d µs", run.RxUsecs.Value)
	}
	name := []rune(printable.Line(s.Name))
	if len(name) > maxLabel {
		name = append(name[:maxLabel-1], '…')
	}
	return string(name)
}

// estimates shows every run, with the methods side by side.
func (p plotter) estimates(clock analysis.Clock) chart.Chart {
	c := p.bySetting(fmt.Sprintf("Estimated capacity, %s stamps", p.study.ClockName(clock)), chart.Axis{Label: "Mbit/s", Log: true})
	low, high := math.Inf(1), 0.0
	for _, m := range analysis.Methods {
		series := chart.Series{Name: m.String(), Style: chart.Scatter}
		for i, s := range p.settings {
			for _, e := range s.Views[clock].Estimates[m] {
				if mbit := e.BitsPerSecond / 1e6; e.Known() {
					series.X, series.Y = append(series.X, float64(i)+0.18*float64(m-analysis.PairMean)), append(series.Y, mbit)
					low, high = min(low, mbit), max(high, mbit)
				}
			}
		}
		c.Series = append(c.Series, series)
	}
	if mbit := p.study.Reference / 1e6; mbit > 0 {
		c.Series = append(c.Series, chart.Level("capacity", mbit, -0.5, float64(len(p.settings))-0.5))
		c.Y.Min, c.Y.Max = min(low, mbit)/1.3, max(high, mbit)*1.3
	}
	return c
}

func (p plotter) gaps(clock analysis.Clock) chart.Chart {
	c := p.blank(fmt.Sprintf("Gaps within trains, %s stamps", p.study.ClockName(clock)))
	c.X, c.Y = chart.Axis{Label: "gap (µs)", Log: true}, chart.Axis{Label: "% of gaps up to this", Min: -2, Max: 102}
	for _, s := range p.settings {
		c.Series = append(c.Series, cumulative(label(s), &s.Views[clock].Gaps))
	}
	if p.study.Reference > 0 && p.study.PacketBytes > 0 {
		gap := 8e6 * float64(p.study.PacketBytes) / p.study.Reference
		c.Series = append(c.Series, chart.Series{Name: "gap on the wire", Style: chart.Reference, X: []float64{gap, gap}, Y: []float64{0, 100}})
	}
	return c
}

// cumulative leaves out the outer half percents, which would take most of the axis.
func cumulative(name string, h *analysis.Histogram) chart.Series {
	series := chart.Series{Name: name}
	var below int64
	for i, n := range h.Counts {
		before := 100 * float64(below) / float64(h.Total)
		below += n
		percent := 100 * float64(below) / float64(h.Total)
		if !(percent > 0.5 && before < 99.5) {
			continue
		}
		if series.X == nil {
			series.X, series.Y = []float64{analysis.BinEnd(i - 1)}, []float64{before}
		}
		series.X, series.Y = append(series.X, analysis.BinEnd(i)), append(series.Y, percent)
	}
	return series
}

func (p plotter) costs() (all []chart.Chart) {
	add := func(title, unit string, scale float64, figure func(*analysis.Setting) analysis.Range) {
		c, known := p.bySetting(title, chart.Axis{Label: unit, FromZero: true}), 0
		median, extremes := chart.Series{Name: "median run", Style: chart.Bars}, chart.Series{Name: "lowest and highest", Style: chart.Scatter}
		for i, s := range p.settings {
			r := figure(s)
			median.Y, known = append(median.Y, scale*r.Median), known+r.Count
			if r.Count > 1 {
				extremes.X, extremes.Y = append(extremes.X, float64(i), float64(i)), append(extremes.Y, scale*r.Min, scale*r.Max)
			}
		}
		if c.Series = []chart.Series{median, extremes}; known > 0 {
			all = append(all, c)
		}
	}
	add("Goodput", "Mbit/s", 1e-6, (*analysis.Setting).Goodput)
	add("Host CPU during the goodput test", "% of a core", 1, (*analysis.Setting).CPU)
	add("Round trip on the idle path, median", "µs", 1, (*analysis.Setting).RTT)
	add("Round trip on the idle path, 99th percentile", "µs", 1, (*analysis.Setting).RTTP99)
	return all
}

func effectCharts(r *effect.Result) []chart.Chart {
	x := chart.Axis{Label: "estimate ÷ true capacity", Log: true}
	converge := chart.Chart{Title: "Convergence: time to fill a link that falls free", Origin: chart.Simulated, X: x, Y: chart.Axis{Label: "seconds", FromZero: true}}
	share := chart.Chart{Title: "Fairness: share against a flow that is right", Origin: chart.Simulated, X: x, Y: chart.Axis{Label: "% of goodput", Min: 0, Max: 100}}
	for _, curve := range r.Curves {
		seconds := chart.Series{Name: curve.Controller, Style: chart.LinePoints, X: r.Factors}
		percent := seconds
		for _, point := range curve.Points {
			seconds.Y, percent.Y = append(seconds.Y, point.Convergence.Seconds()), append(percent.Y, 100*point.Share)
		}
		converge.Series, share.Series = append(converge.Series, seconds), append(share.Series, percent)
	}
	share.Series = append(share.Series, chart.Level("fair", 50, r.Factors[0], r.Factors[len(r.Factors)-1]))
	return []chart.Chart{converge, share}
}
