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
