package chart

import (
	"math"
	"slices"

	"gonum.org/v1/plot/plotter"
)

// Style is how a series is drawn.
type Style int

// The styles.
const (
	Line       Style = iota
	LinePoints       // a line with a marker at each point
	Scatter
	Reference // a dashed grey line, for a limit or a true value
	Steps     // each Y holds until the next X
	Bars      // one bar per category, beside those of the other Bars series
)

// Series is one named set of points. An empty name stays out of the legend.
type Series struct {
	Name  string
	Style Style
	// X may be nil, which stands for 0, 1, ...: the chart's categories.
	X, Y []float64
}

// Level is a horizontal reference line at y, from x0 to x1.
func Level(name string, y, x0, x1 float64) Series {
	return Series{Name: name, Style: Reference, X: []float64{x0, x1}, Y: []float64{y, y}}
}

// maxPoints is about one point per pixel column, and keeps an SVG small.
const maxPoints = 600

// CDF is the cumulative distribution of samples, in percent.
func CDF(name string, samples []float64) Series {
	sorted := slices.DeleteFunc(slices.Clone(samples), func(v float64) bool { return !Axis{}.shows(v) })
	slices.Sort(sorted)
	s := Series{Name: name, Style: Steps}
	n := min(len(sorted), maxPoints/2)
	for i := range n {
		rank := int(int64(i) * int64(len(sorted)-1) / int64(max(n-1, 1)))
		s.X = append(s.X, sorted[rank])
		s.Y = append(s.Y, 100*float64(rank+1)/float64(len(sorted)))
	}
	if n > 0 {
		s.X, s.Y = slices.Insert(s.X, 0, sorted[0]), slices.Insert(s.Y, 0, 0)
	}
	return s
}

// Histogram is the percentage of samples in each of bins bins that look equally
// wide on axis x. Histograms share their bins if x has a fixed range.
func Histogram(name string, samples []float64, bins int, x Axis) Series {
	s := Series{Name: name, Style: Steps}
	shown := slices.DeleteFunc(slices.Clone(samples), func(v float64) bool { return !x.shows(v) })
	if len(shown) == 0 || bins < 1 {
		return s
	}
	lo, hi := x.Min, x.Max
	if lo == hi {
		lo, hi = slices.Min(shown), slices.Max(shown)
	}
	to, from := x.scale()
	lo, hi = to(lo), to(hi)
	if lo == hi {
		lo, hi = lo-0.5, hi+0.5
	}
	// The outline starts and ends on the axis.
	s.X, s.Y = []float64{from(lo)}, make([]float64, bins+2)
	for i := range bins + 1 {
		s.X = append(s.X, from(lo+(hi-lo)*float64(i)/float64(bins)))
	}
	for _, v := range shown {
		if at := (to(v) - lo) / (hi - lo); at >= 0 && at <= 1 {
			s.Y[1+min(int(at*float64(bins)), bins-1)] += 100 / float64(len(samples))
		}
	}
	return s
}

func (a Axis) shows(v float64) bool { return !math.IsNaN(v) && !math.IsInf(v, 0) && (v > 0 || !a.Log) }

func (a Axis) scale() (to, from func(float64) float64) {
	if a.Log {
		return math.Log, math.Exp
	}
	same := func(v float64) float64 { return v }
	return same, same
}

// points returns the points of s that the axes can show.
func (s Series) points(x, y Axis) plotter.XYs {
	var points plotter.XYs
	for i, v := range s.Y {
		p := plotter.XY{X: float64(i), Y: v}
		if s.X != nil {
			p.X = s.X[i]
		}
		if x.shows(p.X) && y.shows(p.Y) {
			points = append(points, p)
		}
	}
	return points
}

// thin shortens a long line. Each stretch keeps its lowest and highest point,
// so spikes survive.
func thin(points plotter.XYs) plotter.XYs {
	if len(points) <= maxPoints {
		return points
	}
	var kept plotter.XYs
	for stretch := range slices.Chunk(points, 2*len(points)/maxPoints+1) {
		lo, hi := 0, 0
		for i, p := range stretch {
			if p.Y < stretch[lo].Y {
				lo = i
			}
			if p.Y >= stretch[hi].Y {
				hi = i
			}
		}
		kept = append(kept, stretch[min(lo, hi)], stretch[max(lo, hi)])
	}
	return kept
}
