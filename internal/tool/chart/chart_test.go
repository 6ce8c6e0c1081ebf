package chart

import (
	"bytes"
	"encoding/xml"
	"errors"
	"image/png"
	"io"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// svgText returns the text of an SVG, which must be well-formed.
func svgText(t *testing.T, c Chart) []string {
	t.Helper()
	var buf bytes.Buffer
	if err := c.WriteSVG(&buf); err != nil {
		t.Fatal(err)
	}
	if strings.Contains(buf.String(), "NaN") {
		t.Error("the SVG has a NaN")
	}
	var texts []string
	for decoder := xml.NewDecoder(&buf); ; {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return texts
		} else if err != nil {
			t.Fatal(err)
		}
		if data, ok := token.(xml.CharData); ok {
			texts = append(texts, string(data))
		}
	}
}

func TestTextStaysText(t *testing.T) {
	const odd = `<b>eth0 & "co"</b>`
	texts := svgText(t, Chart{Title: odd, Origin: Emulated, Series: []Series{{Name: "a<b", Y: []float64{1, 2}}}})
	for _, want := range []string{odd, "emulated", "a<b"} {
		if !slices.Contains(texts, want) {
			t.Errorf("%q is missing from %q", want, texts)
		}
	}
}

func TestAwkwardDataStillDraws(t *testing.T) {
	for _, y := range [][]float64{nil, {0}, {5}, {1e9, 1e9}, {-1, 0, math.NaN(), math.Inf(1), 3}} {
		for style := Line; style <= Bars; style++ {
			for _, log := range []bool{false, true} {
				axis := Axis{Log: log}
				c := Chart{Title: "t", X: axis, Y: axis, Series: []Series{{Name: "s", Style: style, Y: y}}}
				if !slices.Contains(svgText(t, c), "s") {
					t.Errorf("style %d of %v has no legend", style, y)
				}
			}
		}
	}
}

func TestPNGAndRefusals(t *testing.T) {
	var buf bytes.Buffer
	c := Chart{Series: []Series{{Y: []float64{1, 2}}}}
	if err := c.WritePNG(&buf); err != nil {
		t.Fatal(err)
	}
	if _, err := png.Decode(&buf); err != nil {
		t.Error(err)
	}
	if c.Save(filepath.Join(t.TempDir(), "a.gif")) == nil {
		t.Error("a .gif was accepted")
	}
	c.Series[0].X = []float64{1}
	if c.WriteSVG(io.Discard) == nil {
		t.Error("X and Y of different lengths were accepted")
	}
}

func TestThinningKeepsSpikes(t *testing.T) {
	s := Series{Y: make([]float64, 100000)}
	s.Y[777] = 9
	kept, top := thin(s.points(Axis{}, Axis{})), 0.0
	for _, p := range kept {
		top = max(top, p.Y)
	}
	if len(kept) > maxPoints || top != 9 {
		t.Errorf("%d points up to %v", len(kept), top)
	}
}
