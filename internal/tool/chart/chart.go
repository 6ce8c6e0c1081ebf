// Package chart draws the project's plots, in one style, as SVG or PNG.
package chart

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"
	"gonum.org/v1/plot/vg/vgsvg"
)

// Origin says where the data came from. It is printed beside the title.
type Origin string

// The origins that must be declared. Any other text, or none, also works.
const (
	Simulated Origin = "simulated"
	Emulated  Origin = "emulated"
)

// Chart is one plot. Its text is drawn literally.
type Chart struct {
	Title  string
	Origin Origin
	X, Y   Axis
	// Categories names the positions 0, 1, ... of the X axis, as Bars need.
	Categories []string
	Series     []Series
}

// Axis describes one axis. Points that it cannot show (NaN, infinite, or not
// positive on a logarithmic axis) are left out.
type Axis struct {
	Label string
	Log   bool
	// FromZero makes a linear axis include zero.
	FromZero bool
	// Min and Max fix the range if they differ.
	Min, Max float64
}

const (
	width, height = vg.Length(540), vg.Length(290)
	pngDPI        = 128
)

// WriteSVG writes one <svg> element, fit for a file or for use inside HTML.
func (c Chart) WriteSVG(w io.Writer) error {
	canvas := vgsvg.New(width, height)
	if err := c.draw(draw.New(canvas)); err != nil {
		return err
	}
	var buf bytes.Buffer
	if _, err := canvas.WriteTo(&buf); err != nil {
		return err
	}
	_, element, _ := strings.Cut(buf.String(), "<svg")
	// Most viewers lack the font that the layout used. Arial has its metrics.
	element = strings.ReplaceAll(element,
		"font-family:Liberation Sans;font-variant:normal;font-weight:normal;font-style:normal",
		"font-family:Liberation Sans,Arial,sans-serif")
	_, err := io.WriteString(w, "<svg"+element)
	return err
}

// WritePNG writes the chart as a PNG image.
func (c Chart) WritePNG(w io.Writer) error {
	canvas := vgimg.NewWith(vgimg.UseWH(width, height), vgimg.UseDPI(pngDPI))
	if err := c.draw(draw.New(canvas)); err != nil {
		return err
	}
	_, err := vgimg.PngCanvas{Canvas: canvas}.WriteTo(w)
	return err
}

// Save writes the chart to a file whose name ends in .svg or .png.
func (c Chart) Save(path string) error {
	var buf bytes.Buffer
	var err error
	switch strings.ToLower(filepath.Ext(path)) {
	case ".svg":
		err = c.WriteSVG(&buf)
	case ".png":
		err = c.WritePNG(&buf)
	default:
		err = fmt.Errorf("plot %s: the name must end in .svg or .png", path)
	}
	if err != nil {
		return err
	}
	return os.WriteFile(path, buf.Bytes(), 0o666)
}
