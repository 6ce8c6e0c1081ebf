package experiment

import (
	"fmt"
	"strings"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/lab/sim"
	"github.com/xdpudt/xdpudt/internal/tool/chart"
)

const (
	us, ms, sec = time.Microsecond, time.Millisecond, time.Second

	// hostJitter is how late a host's timers may be.
	hostJitter = 20 * us
	// reno stands in for TCP: its window rule over this engine's loss recovery.
	reno = "aimd:alpha=1,beta=0.5,window=2"
)

var (
	timeAxis = chart.Axis{Label: "time (s)", FromZero: true}
	rateAxis = chart.Axis{Label: "throughput (Mbit/s)", FromZero: true}
)

// controller parses a specification that is written in this package.
func controller(format string, args ...any) cc.Factory {
	factory, err := cc.Parse(fmt.Sprintf(format, args...))
	if err != nil {
		panic(err)
	}
	return factory
}

// group returns n flows like f. They start evenly over 10 ms, and their RTTs
// are spread evenly over f's ± spread, so that they do not move in lockstep.
func group(n int, f sim.Flow, spread time.Duration) []sim.Flow {
	flows := make([]sim.Flow, n)
	for i := range flows {
		flows[i] = f
		flows[i].Jitter = hostJitter
		flows[i].Start += 10 * ms * time.Duration(i) / time.Duration(n)
		flows[i].RTT += spread * time.Duration(2*i+1-n) / time.Duration(n)
	}
	return flows
}

// dumbbell is flows over one link.
func dumbbell(duration time.Duration, link sim.Link, flows ...sim.Flow) sim.Scenario {
	return sim.Scenario{Duration: duration, Interval: sec, Links: []sim.Link{link}, Flows: flows}
}

// bdpLink has a drop-tail queue of one bandwidth-delay product, or 100 packets
// if that is more.
func bdpLink(bitsPerSecond float64, rtt time.Duration) sim.Link {
	return sim.Link{BitsPerSecond: bitsPerSecond, QueuePackets: max(int(sim.BDP(bitsPerSecond, rtt)), 100)}
}

// settled leaves out the first fifth of a run.
func settled(r *sim.Result) sim.Metrics { return r.Metrics(r.Duration/5, r.Duration) }

// trace is the sum of a figure over some flows, through time.
func trace(name string, r *sim.Result, flows []sim.FlowResult, value func(sim.FlowSample) float64) chart.Series {
	s := chart.Series{Name: name, X: r.Seconds()}
	s.Y = make([]float64, len(s.X))
	for _, f := range flows {
		for k, sample := range f.Samples {
			s.Y[k] += value(sample)
		}
	}
	return s
}

func throughputMbps(s sim.FlowSample) float64 { return s.Throughput / sim.Mbps }

// throughputChart shows each flow under its name.
func throughputChart(title string, r *sim.Result, names ...string) chart.Chart {
	c := chart.Chart{Title: title, X: timeAxis, Y: rateAxis}
	for i, name := range names {
		c.Series = append(c.Series, trace(name, r, r.Flows[i:i+1], throughputMbps))
	}
	return c
}

func bars(name string, y []float64) chart.Series {
	return chart.Series{Name: name, Style: chart.Bars, Y: y}
}

func curve(name string, x, y []float64) chart.Series {
	return chart.Series{Name: name, Style: chart.LinePoints, X: x, Y: y}
}

func rateName(bitsPerSecond float64) string {
	if bitsPerSecond >= sim.Gbps {
		return figure(bitsPerSecond/sim.Gbps) + " Gbit/s"
	}
	return figure(bitsPerSecond/sim.Mbps) + " Mbit/s"
}

// timeName prints a time of under a minute with a space before its unit.
func timeName(d time.Duration) string {
	unit := strings.TrimLeft(d.String(), "0123456789.")
	if d >= time.Minute {
		return figure(d.Seconds()) + " s"
	}
	return strings.TrimSuffix(d.String(), unit) + " " + unit
}
