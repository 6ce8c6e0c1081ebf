package benchout

import (
	"cmp"

	"github.com/xdpudt/xdpudt/bench"
	"github.com/xdpudt/xdpudt/internal/tool/chart"
)

// CanPlot reports whether a test came far enough to have anything to draw.
func CanPlot(r *bench.Report) bool {
	return len(r.Intervals) > 0 || r.XDPUDT.Search != nil && len(r.XDPUDT.Search.Frames) > 0
}

// Plot draws a test's intervals: the rates, or for a latency test the
// round trips. A warm-up lies before time 0. Of a search it draws the result.
func Plot(r *bench.Report) chart.Chart {
	if r.XDPUDT.Search != nil {
		return plotSearch(r)
	}
	series := func(name string, value func(*bench.Interval) (float64, bool)) chart.Series {
		s := chart.Series{Name: name, Style: chart.LinePoints}
		for n := range r.Intervals {
			i := &r.Intervals[n]
			at := i.Sum.End
			if i.Sum.Omitted {
				at -= r.Start.TestStart.Omit
			}
			if y, ok := value(i); ok {
				s.X, s.Y = append(s.X, at), append(s.Y, y)
			}
		}
		if len(s.X) > 100 {
			s.Style = chart.Line
		}
		return s
	}
	c := chart.Chart{Title: cmp.Or(r.Title, "xdpudt bench to "+r.Start.ConnectingTo.Host), X: chart.Axis{Label: "Time (s)", FromZero: true}}
	if r.XDPUDT.LatencyMode != "" {
		percentile := func(name string, micros func(*bench.Latency) float64) chart.Series {
			return series(name, func(i *bench.Interval) (float64, bool) {
				return micros(i.XDPUDT.Latency) / 1e3, i.XDPUDT.Latency.Samples > 0
			})
		}
		c.Y = chart.Axis{Label: "Round trip (ms)", FromZero: true}
		c.Series = []chart.Series{
			percentile("p50", func(l *bench.Latency) float64 { return l.P50 }),
			percentile("p90", func(l *bench.Latency) float64 { return l.P90 }),
			percentile("p99", func(l *bench.Latency) float64 { return l.P99 }),
		}
		return c
	}
	name := "sent"
	if r.Start.TestStart.Reverse == 1 {
		name = "received"
	}
	c.Y = chart.Axis{Label: "Rate (Mbit/s)", FromZero: true}
	c.Series = []chart.Series{series(name, func(i *bench.Interval) (float64, bool) { return i.Sum.BitsPerSecond / 1e6, true })}
	if r.Start.TestStart.Bidir == 1 {
		c.Series = append(c.Series, series("received", func(i *bench.Interval) (float64, bool) { return i.SumBidirReverse.BitsPerSecond / 1e6, true }))
	}
	// A capacity far above the rate would flatten the curves.
	if capacity := r.XDPUDT.Capacity; capacity > 0 && capacity < 4*r.End.SumReceived.BitsPerSecond {
		c.Series = append(c.Series, chart.Level("estimated capacity", capacity/1e6, 0, r.End.SumReceived.End))
	}
	return c
}
