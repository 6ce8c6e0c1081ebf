package study

import (
	"flag"
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/capacity"
	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/lab/sim"
	"github.com/xdpudt/xdpudt/internal/tool/chart"
	"github.com/xdpudt/xdpudt/internal/tool/study/report"
)

var plotPath = flag.String("plot", "", "have TestTenGigabitsOverHolds draw the plot of docs/coalescence.md in this file")

const tenGigabits = 10 * sim.Gbps

// unpaced sends all that it has at once, as a probe does.
type unpaced struct{}

func (unpaced) Name() string                    { return "unpaced" }
func (u unpaced) Start(cc.Path) cc.Decision     { return u.Update(nil) }
func (unpaced) Update(*cc.Feedback) cc.Decision { return cc.Decision{Burst: 512} }

// simulateProbe sends a probe's trains from a host no faster than the link.
func simulateProbe(t *testing.T, cross float64, rxUsecs, rxFrames int) *capacity.Panel {
	t.Helper()
	const trains, period = 24, 2 * time.Millisecond
	p := new(capacity.Panel)
	s := sim.Scenario{
		Seed: 1, Duration: (trains + 1) * period, Interval: period,
		Links: []sim.Link{{BitsPerSecond: tenGigabits, QueuePackets: 2000}},
	}
	for i := range time.Duration(trains) {
		s.Flows = append(s.Flows, sim.Flow{
			Controller: func() cc.Controller { return unpaced{} }, Start: i * period, Packets: 512,
			RTT: time.Millisecond, NICBitsPerSecond: tenGigabits,
			Coalescing: sim.Coalescing{Hold: time.Duration(rxUsecs) * time.Microsecond, Frames: rxFrames, PerPacket: 200},
			Observe:    func(a capacity.Arrival, _ time.Duration) { p.Add(a) },
		})
	}
	if cross > 0 {
		s.Cross = []sim.Cross{{BitsPerSecond: cross * tenGigabits, Poisson: true}}
	}
	if _, err := sim.Run(t.Context(), s); err != nil {
		t.Fatal(err)
	}
	return p
}

func tenGigabitError(e capacity.Estimator) float64 { return e.Estimate().BitsPerSecond/tenGigabits - 1 }

// With -v this prints the table of docs/coalescence.md.
func TestTenGigabits(t *testing.T) {
	for _, c := range []struct {
		cross, tolerance  float64
		rxUsecs, rxFrames int
	}{
		{tolerance: 0.03},
		{cross: 0.5, tolerance: 0.10},
		{rxUsecs: 50, tolerance: 0.10},
		{rxUsecs: 250, tolerance: 0.10},
		{rxUsecs: 250, rxFrames: 32, tolerance: 0.10},
		{cross: 0.5, rxUsecs: 50, tolerance: 0.35}, // a third of what the link carries is not the train
	} {
		p := simulateProbe(t, c.cross, c.rxUsecs, c.rxFrames)
		batching := p.Aware.Coalescence()
		row := fmt.Sprintf("| %.0f%% | %d | %d |", 100*c.cross, c.rxUsecs, c.rxFrames)
		for _, e := range []capacity.Estimator{&p.Median, &p.Mean, &p.Aware} {
			row += fmt.Sprintf(" %s |", report.FormatError(tenGigabitError(e)))
		}
		t.Logf("%s %d every %v |", row, batching.BatchPackets, batching.Hold)
		if math.Abs(tenGigabitError(&p.Aware)) > c.tolerance || batching.Detected != (c.rxUsecs > 0) {
			t.Errorf("%+v: %+v, %+v", c, p.Aware.Estimate(), batching)
		}
	}
}

func TestTenGigabitsOverHolds(t *testing.T) {
	series := []chart.Series{{Name: "pair median"}, {Name: "pair mean"}, {Name: "coalescence-aware"}}
	for usecs := 0; usecs <= 250; usecs += 10 {
		p := simulateProbe(t, 0, usecs, 0)
		if e := tenGigabitError(&p.Aware); math.Abs(e) > 0.03 {
			t.Errorf("rx-usecs %d: error %.3f", usecs, e)
		}
		for i, e := range []capacity.Estimator{&p.Median, &p.Mean, &p.Aware} {
			s := &series[i]
			s.Style, s.X, s.Y = chart.LinePoints, append(s.X, float64(usecs)), append(s.Y, e.Estimate().BitsPerSecond/1e9)
		}
	}
	if *plotPath == "" {
		return
	}
	plot := chart.Chart{
		Title: "Estimates of a 10 Gbit/s link", Origin: chart.Simulated, Series: series,
		X: chart.Axis{Label: "rx-usecs"}, Y: chart.Axis{Label: "Gbit/s", Log: true},
	}
	if err := plot.Save(*plotPath); err != nil {
		t.Fatal(err)
	}
}
