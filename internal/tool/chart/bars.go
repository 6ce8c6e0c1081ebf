package chart

import (
	"image/color"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// groupWidth is the share of a category that its bars fill.
const groupWidth = 0.8

// bars stands in for gonum's bar chart, whose widths are not in data units and
// which cannot use a logarithmic axis.
type bars struct {
	plotter.XYs
	ink         color.Color
	slot, slots int
	log         bool
}

func (b *bars) Plot(canvas draw.Canvas, p *plot.Plot) {
	x, y := p.Transforms(&canvas)
	wide := groupWidth / float64(b.slots)
	base := max(p.Y.Min, 0)
	for _, point := range b.XYs {
		left := point.X - groupWidth/2 + wide*float64(b.slot)
		b.fill(&canvas, vg.Point{X: x(left), Y: y(base)}, vg.Point{X: x(left + wide), Y: y(point.Y)})
	}
}

func (b *bars) DataRange() (xmin, xmax, ymin, ymax float64) {
	xmin, xmax, ymin, ymax = plotter.XYRange(b.XYs)
	if b.log {
		return xmin - 0.5, xmax + 0.5, ymin / 2, ymax
	}
	return xmin - 0.5, xmax + 0.5, min(ymin, 0), max(ymax, 0)
}

func (b *bars) Thumbnail(canvas *draw.Canvas) { b.fill(canvas, canvas.Min, canvas.Max) }

func (b *bars) fill(canvas *draw.Canvas, from, to vg.Point) {
	canvas.FillPolygon(b.ink, canvas.ClipPolygonY([]vg.Point{from, {X: from.X, Y: to.Y}, to, {X: to.X, Y: from.Y}}))
}
