package experiment

import (
	"fmt"
	"slices"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/lab/sim"
	"github.com/xdpudt/xdpudt/internal/tool/chart"
)

// The experiments of Xu and Ansari.

const (
	aiadRate  = 3 * sim.Mbps
	aiadRTT   = 40 * ms
	aiadBytes = 1000
	aiadSetup = "3 Mbit/s and a 20-packet queue each way, 1000-byte packets, and 2 Mbit/s of reverse traffic that is on and off for 50 s " +
		"in turn. The paper gives no RTT; here it is 40 ms. "
)

var aiadEstimators = [2]struct{ symbol, key string }{{"φ", "receiver"}, {"κ", "ack"}}

func aiadScenario(duration time.Duration, flows int, factory cc.Factory) sim.Scenario {
	link := sim.Link{BitsPerSecond: aiadRate, QueuePackets: 20}
	flow := sim.Flow{Controller: factory, RTT: aiadRTT, PacketBytes: aiadBytes, Return: []int{1}, NICBitsPerSecond: 100 * sim.Mbps}
	s := dumbbell(duration, link, group(flows, flow, 0)...)
	s.Links = append(s.Links, link)
	s.Cross = []sim.Cross{{Route: []int{1}, BitsPerSecond: 2 * sim.Mbps, PacketBytes: aiadBytes, Start: 50 * sec, On: 50 * sec, Off: 50 * sec}}
	return s
}

// watchEstimate records r, in Mbit/s, at each loss.
func watchEstimate(factory cc.Factory, s *chart.Series) cc.Factory {
	return sim.Wrap(factory, func(c cc.Controller, f *cc.Feedback) cc.Decision {
		d := c.Update(f)
		if aiad, ok := c.(interface{ EstimatedRate() float64 }); ok && f.Lost > 0 {
			s.X, s.Y = append(s.X, f.Now.Seconds()), append(s.Y, aiad.EstimatedRate()*8*aiadBytes/sim.Mbps)
		}
		return d
	})
}

func aiadEstimate(r *Runner, report *Report) error {
	duration := pick(r, 500*sec, 150*sec)
	report.setup(aiadSetup+"One flow runs for %s. The bursty runs are not in the paper: their reverse traffic has the same mean, "+
		"but comes in bursts of 10 ms at 20 Mbit/s.", timeName(duration))
	series := []chart.Series{{Name: "φ (receiver)"}, {Name: "κ (ACKs)"}, {Name: "κ, bursty reverse traffic"}, {Name: "φ, bursty reverse traffic"}}
	var scenarios []sim.Scenario
	for i, key := range []string{"receiver", "ack", "ack", "receiver"} {
		s := aiadScenario(duration, 1, watchEstimate(controller("aiad:window=2,estimator=%s", key), &series[i]))
		if i >= 2 {
			s.Cross = burstsOf(s.Cross[0], duration)
		}
		scenarios = append(scenarios, s)
	}
	results, err := r.Simulate(scenarios...)
	if err != nil {
		return err
	}
	peak := func(i int) float64 { return slices.Max(append([]float64{0}, series[i].Y...)) * sim.Mbps / aiadRate }
	report.check(
		between("φ: highest estimate / capacity", peak(0), "≤ 1", 0.9, 1.02),
		atLeast("φ: throughput / capacity", settled(results[0]).Throughput/aiadRate, "near 1", 0.9),
		atLeast("κ: highest estimate / capacity", peak(1), "well over 1", 1.1).because(whyKappa),
		atLeast("κ, bursty: highest estimate / capacity", peak(2), "well over 1", 1.1),
		atMost("φ, bursty: highest estimate / capacity", peak(3), "≤ 1", 1.02),
	)
	report.plot("", chart.Chart{
		Title: "AIAD's rate estimate at each loss", X: timeAxis, Y: chart.Axis{Label: "estimate (Mbit/s)", FromZero: true},
		Series: append(series[:3], chart.Level("capacity", aiadRate/sim.Mbps, 0, duration.Seconds())),
	})
	return nil
}

// burstsOf sends c's traffic ten times as fast for a tenth of the time.
func burstsOf(c sim.Cross, duration time.Duration) (sources []sim.Cross) {
	for start := c.Start; start < duration; start += c.On + c.Off {
		burst := c
		burst.BitsPerSecond *= 10
		burst.Start, burst.Stop, burst.On, burst.Off = start, start+c.On, 10*ms, 90*ms
		sources = append(sources, burst)
	}
	return sources
}

func aiadFairness(r *Runner, report *Report) error {
	counts, duration := pick(r, []int{5, 20, 50, 100, 200}, []int{5}), pick(r, 500*sec, 200*sec)
	report.setup(aiadSetup+"Each run lasts %s. The paper's result is a plot without figures.", timeName(duration))
	var scenarios []sim.Scenario
	for _, e := range aiadEstimators {
		for _, n := range counts {
			scenarios = append(scenarios, aiadScenario(duration, n, controller("aiad:window=2,estimator=%s", e.key)))
		}
	}
	results, err := r.Simulate(scenarios...)
	if err != nil {
		return err
	}
	c := chart.Chart{Title: "AIAD's fairness", X: chart.Axis{Label: "flows"}, Y: chart.Axis{Label: "Jain's index", FromZero: true}}
	for k, e := range aiadEstimators {
		s := curve(e.symbol+" ("+e.key+")", nil, nil)
		for i, n := range counts {
			s.X, s.Y = append(s.X, float64(n)), append(s.Y, settled(results[k*len(counts)+i]).Jain)
		}
		c.Series = append(c.Series, s)
	}
	phi, kappa := c.Series[0].Y, c.Series[1].Y
	for i, n := range counts {
		report.check(atLeast(fmt.Sprintf("φ, %d flows: Jain", n), phi[i], "stays fair", 0.9))
	}
	if last := len(counts) - 1; !r.Quick {
		report.check(atMost(fmt.Sprintf("%d flows: κ's Jain / φ's", counts[last]), kappa[last]/phi[last], "below 1", 0.95).because(whyKappaFair))
	}
	report.plot("", c)
	return nil
}
