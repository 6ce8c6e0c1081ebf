package chart

import (
	"fmt"
	"image/color"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

const (
	margin    = vg.Length(8)
	rowHeight = vg.Length(15)
	keyWidth  = vg.Length(18)
	// fallbackFontWidth leaves room for a viewer that has only DejaVu Sans.
	fallbackFontWidth = 1.15
)

var (
	// Okabe and Ito's colours, which stay apart for colour-blind readers.
	palette = []color.RGBA{
		{0, 114, 178, 255},
		{213, 94, 0, 255},
		{0, 158, 115, 255},
		{204, 121, 167, 255},
		{230, 159, 0, 255},
		{86, 180, 233, 255},
		{0, 0, 0, 255},
	}
	glyphs = []draw.GlyphDrawer{draw.CircleGlyph{}, draw.BoxGlyph{}, draw.PyramidGlyph{}, draw.CrossGlyph{}, draw.RingGlyph{}}

	grey, lightGrey = color.Gray{Y: 100}, color.Gray{Y: 228}
)

func sans(size vg.Length) font.Font {
	return font.Font{Typeface: "Liberation", Variant: "Sans", Size: size}
}

func textStyle(size vg.Length, c color.Color) text.Style {
	return text.Style{Color: c, Font: sans(size), YAlign: draw.YCenter, Handler: plot.DefaultTextHandler}
}

type legendEntry struct {
	name  string
	marks []plot.Thumbnailer
}

func (c Chart) draw(canvas draw.Canvas) error {
	p := plot.New()
	grid := plotter.NewGrid()
	grid.Horizontal.Color, grid.Vertical.Color = lightGrey, lightGrey
	if len(c.Categories) > 0 {
		grid.Vertical.Color = nil
	}
	p.Add(grid)
	legend, err := c.addSeries(p)
	if err != nil {
		return fmt.Errorf("plot %q: %w", c.Title, err)
	}
	c.X.apply(&p.X, 0)
	c.Y.apply(&p.Y, 0.04)
	if len(c.Categories) > 0 {
		nameCategories(&p.X, c.Categories)
	}

	canvas.SetColor(color.White)
	canvas.Fill(canvas.Path())
	canvas = draw.Crop(canvas, margin, -margin, margin, -margin)
	c.drawHeading(&canvas)
	drawLegend(&canvas, legend)
	p.Draw(draw.Crop(canvas, 0, -margin, 0, -margin/2))
	return nil
}

func (c Chart) addSeries(p *plot.Plot) ([]legendEntry, error) {
	var legend []legendEntry
	colour := 0
	for i, s := range c.Series {
		if s.X != nil && len(s.X) != len(s.Y) {
			return nil, fmt.Errorf("series %q has %d X values and %d Y values", s.Name, len(s.X), len(s.Y))
		}
		marks := c.addMarks(p, i, colour)
		if s.Style != Reference {
			colour++
		}
		if s.Name != "" {
			legend = append(legend, legendEntry{s.Name, marks})
		}
	}
	return legend, nil
}

// addMarks adds series i to p, and returns what stands for it in the legend.
func (c Chart) addMarks(p *plot.Plot, i, colour int) []plot.Thumbnailer {
	s, ink := c.Series[i], palette[colour%len(palette)]
	points := s.points(c.X, c.Y)
	line := &plotter.Line{XYs: thin(points), LineStyle: draw.LineStyle{Color: ink, Width: 1.2}}
	dots := &plotter.Scatter{XYs: points, GlyphStyle: draw.GlyphStyle{Color: ink, Radius: 2.5, Shape: glyphs[colour%len(glyphs)]}}
	switch s.Style {
	case Bars:
		b := &bars{XYs: points, ink: ink, slot: countBars(c.Series[:i]), slots: countBars(c.Series), log: c.Y.Log}
		p.Add(b)
		return []plot.Thumbnailer{b}
	case Scatter:
		p.Add(dots)
		return []plot.Thumbnailer{dots}
	case LinePoints:
		p.Add(line, dots)
		return []plot.Thumbnailer{line, dots}
	case Reference:
		line.Color, line.Dashes = grey, []vg.Length{4, 3}
	}
	p.Add(line)
	return []plot.Thumbnailer{line}
}

func countBars(series []Series) int {
	return len(slices.DeleteFunc(slices.Clone(series), func(s Series) bool { return s.Style != Bars }))
}

// drawHeading and drawLegend take their rows off the top of the canvas, so that
// they never hide data.
func (c Chart) drawHeading(canvas *draw.Canvas) {
	y := canvas.Max.Y - rowHeight/2
	canvas.FillText(textStyle(12, color.Black), vg.Point{X: canvas.Min.X, Y: y}, c.Title)
	tag := textStyle(10, palette[1])
	tag.XAlign = draw.XRight
	canvas.FillText(tag, vg.Point{X: canvas.Max.X, Y: y}, string(c.Origin))
	canvas.Max.Y -= rowHeight + 3
}

func drawLegend(canvas *draw.Canvas, legend []legendEntry) {
	style := textStyle(10, color.Black)
	x := canvas.Max.X
	for _, e := range legend {
		wide := keyWidth + 4 + fallbackFontWidth*style.Width(e.name)
		if x+wide > canvas.Max.X {
			x = canvas.Min.X
			canvas.Max.Y -= rowHeight
		}
		y := canvas.Max.Y + rowHeight/2
		key := draw.Canvas{Canvas: canvas.Canvas, Rectangle: vg.Rectangle{
			Min: vg.Point{X: x, Y: y - 4}, Max: vg.Point{X: x + keyWidth, Y: y + 4},
		}}
		for _, mark := range e.marks {
			mark.Thumbnail(&key)
		}
		canvas.FillText(style, vg.Point{X: x + keyWidth + 4, Y: y}, e.name)
		x += wide + 12
	}
}
