package chart

import (
	"math"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// apply styles an axis that already spans the data, and widens it by the share
// pad so that no line runs along the frame.
func (a Axis) apply(axis *plot.Axis, pad float64) {
	axis.Label.Text = a.Label
	axis.Label.TextStyle.Font, axis.Tick.Label.Font = sans(10), sans(9)
	axis.Label.Padding, axis.Padding, axis.Tick.Length = 4, 2, 4
	axis.Tick.Marker = plot.TickerFunc(linearTicks)
	if a.Log {
		axis.Scale, axis.Tick.Marker = plot.LogScale{}, plot.TickerFunc(logTicks)
	}
	if a.Min < a.Max && a.shows(a.Min) && a.shows(a.Max) {
		axis.Min, axis.Max = a.Min, a.Max
		return
	}
	if axis.Min > axis.Max { // no data
		axis.Min, axis.Max = 1, 10
	}
	if a.FromZero && !a.Log {
		axis.Min, axis.Max = min(axis.Min, 0), max(axis.Max, 0)
	}
	to, from := a.scale()
	lo, hi := to(axis.Min), to(axis.Max)
	room := pad * (hi - lo)
	if size := max(math.Abs(lo), math.Abs(hi)); hi-lo <= 1e-9*size {
		room = max(0.1*size, 0.5)
	}
	if axis.Min != 0 {
		axis.Min = from(lo - room)
	}
	axis.Max = from(hi + room)
}

func tick(v float64) plot.Tick {
	// Twelve digits hide the error of the arithmetic that found v.
	v, _ = strconv.ParseFloat(strconv.FormatFloat(v, 'g', 12, 64), 64)
	format := byte('f')
	if size := math.Abs(v); size >= 1e7 || size != 0 && size < 1e-4 {
		format = 'g'
	}
	return plot.Tick{Value: v, Label: strconv.FormatFloat(v, format, -1, 64)}
}

// linearTicks marks the multiples of 1, 2 or 5 times a power of ten.
func linearTicks(lo, hi float64) []plot.Tick {
	const most = 8
	step := math.Pow(10, math.Floor(math.Log10((hi-lo)/most)))
	for _, factor := range []float64{2, 2.5, 2} {
		if (hi-lo)/step > most {
			step *= factor
		}
	}
	var ticks []plot.Tick
	for i := range most + 1 {
		if v := (math.Ceil(lo/step) + float64(i)) * step; v <= hi+step/1e6 {
			ticks = append(ticks, tick(v))
		}
	}
	return ticks
}

func logTicks(lo, hi float64) []plot.Tick {
	decades := math.Log10(hi / lo)
	if decades < 1 {
		return linearTicks(lo, hi)
	}
	factors := []float64{1}
	if decades < 3 {
		factors = []float64{1, 2, 5}
	}
	var ticks []plot.Tick
	for e := math.Floor(math.Log10(lo)); e <= math.Ceil(math.Log10(hi)); e += math.Ceil(min(decades, 600) / 9) {
		for _, factor := range factors {
			if t := tick(factor * math.Pow(10, e)); t.Value >= lo*0.9999 && t.Value <= hi*1.0001 {
				ticks = append(ticks, t)
			}
		}
	}
	return ticks
}

func nameCategories(axis *plot.Axis, names []string) {
	var ticks plot.ConstantTicks
	var widest vg.Length
	for i, name := range names {
		ticks = append(ticks, plot.Tick{Value: float64(i), Label: name})
		widest = max(widest, axis.Tick.Label.Width(name))
	}
	axis.Scale, axis.Tick.Marker = plot.LinearScale{}, ticks
	axis.Min, axis.Max = -0.5, float64(len(names))-0.5
	if widest*vg.Length(len(names)) > 0.8*width {
		label := &axis.Tick.Label
		label.Rotation, label.XAlign, label.YAlign = math.Pi/6, draw.XRight, draw.YTop
	}
}
