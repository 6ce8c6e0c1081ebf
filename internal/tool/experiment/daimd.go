package experiment

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/sim"
	"github.com/xdpudt/xdpudt/internal/tool/chart"
)

// The experiments of Gu, Hong and Grossman on efficiency.

func daimdRamp(r *Runner, report *Report) error {
	const rtt = 10 * ms
	rates := pick(r, []float64{100 * sim.Mbps, 622 * sim.Mbps, sim.Gbps, 2.5 * sim.Gbps, 10 * sim.Gbps}, []float64{100 * sim.Mbps, 622 * sim.Mbps})
	report.setup("One flow starts at one packet a second, with no slow start and L set by hand. The RTT is %s.", timeName(rtt))
	var scenarios []sim.Scenario
	for _, rate := range rates {
		s := dumbbell(10*sec, bdpLink(rate, rtt), sim.Flow{RTT: rtt, Controller: controller("daimd:start=12K,capacity=%g", rate)})
		s.Interval = 50 * ms
		scenarios = append(scenarios, s)
	}
	results, err := r.Simulate(scenarios...)
	if err != nil {
		return err
	}
	c := chart.Chart{Title: "DAIMD's rise from zero", X: timeAxis, Y: chart.Axis{Label: "sending rate (% of capacity)"}}
	for i, res := range results {
		s := trace(rateName(rates[i]), res, res.Flows, func(s sim.FlowSample) float64 { return 100 * s.PacingRate / rates[i] })
		c.Series = append(c.Series, s)
		seconds := math.NaN()
		if k := slices.IndexFunc(s.Y, func(y float64) bool { return y >= 90 }); k >= 0 {
			seconds = s.X[k]
		}
		report.check(near("seconds to 90% of "+s.Name, seconds, 7.5, 0.05))
	}
	c.Series = append(c.Series, chart.Level("90%", 90, 0, 10))
	report.plot("", c)
	return nil
}

func daimdStaggered(r *Runner, report *Report, rule daimdRule) error {
	const flows, rtt = 4, 104 * ms
	stage := pick(r, 100*sec, 30*sec)
	published := pick(r,
		[]struct{ mbps, jain float64 }{{902, 1}, {912, .999}, {923, .999}, {830, .998}, {918, .999}, {904, 1}, {885, 1}},
		[]struct{ mbps, jain float64 }{{902, 1}})
	report.setup("A flow joins every %s until there are four, and then they leave in reverse order. The path carries 940 Mbit/s "+
		"at 104 ms, from 1 Gbit/s interfaces. The paper used a real network; the 2000-packet queue is from its table 4.", timeName(stage))
	s := dumbbell(stage*time.Duration(len(published)), sim.Link{BitsPerSecond: 940 * sim.Mbps, QueuePackets: 2000})
	var names []string
	for i := range time.Duration(min(flows, len(published))) {
		s.Flows = append(s.Flows, sim.Flow{
			Controller: controller("%s", rule), RTT: rtt, NICBitsPerSecond: sim.Gbps, Jitter: hostJitter,
			Start: i * stage, Stop: (2*flows - 1 - i) * stage,
		})
		names = append(names, fmt.Sprintf("flow %d", i+1))
	}
	results, err := r.Simulate(s)
	if err != nil {
		return err
	}
	for i, p := range published {
		m := results[0].Metrics(time.Duration(i)*stage, time.Duration(i+1)*stage)
		n := min(i+1, 2*flows-1-i)
		report.check(near(fmt.Sprintf("stage %d: Mbit/s in all", i+1), m.Throughput/sim.Mbps, p.mbps, 0.1).becauseIf(n > 1, whyStaggeredRate))
		if n > 1 {
			report.check(jainCheck(fmt.Sprintf("stage %d", i+1), m.Jain, p.jain))
		}
	}
	c := throughputChart("Four staggered DAIMD flows", results[0], names...)
	c.Series = append(c.Series, trace("all", results[0], results[0].Flows, throughputMbps))
	report.plot("", c)
	return nil
}

// jainCheck allows an index to fall 0.02 short of the published one.
func jainCheck(what string, measured, published float64) Check {
	return atLeast(what+": Jain", measured, figure(published), published-0.02)
}

type delayRow struct {
	rtt                   time.Duration
	mbps, jain, stability [2]float64 // UDT's, TCP's
}

var delayRows = []delayRow{
	{10 * us, [2]float64{998, 996}, [2]float64{.999, .999}, [2]float64{.06, .08}},
	{100 * us, [2]float64{997, 994}, [2]float64{.999, .999}, [2]float64{.07, .09}},
	{ms, [2]float64{997, 998}, [2]float64{.999, .999}, [2]float64{.09, .07}},
	{10 * ms, [2]float64{989, 997}, [2]float64{.999, .997}, [2]float64{.11, .07}},
	{100 * ms, [2]float64{929, 839}, [2]float64{.997, .681}, [2]float64{.23, .30}},
	{sec, [2]float64{719, 145}, [2]float64{.993, .537}, [2]float64{.64, .28}},
}

func daimdDelay(r *Runner, report *Report, rule daimdRule) error {
	rows := pick(r, delayRows, delayRows[3:4])
	names, specs := []string{"DAIMD", "TCP"}, []string{string(rule), reno}
	if rule != paperRule {
		names, specs = names[:1], specs[:1] // TCP's figures do not depend on it
	}
	const brief, long = 50 * sec, 100 * sec
	report.setup("Ten flows share 1 Gbit/s and a 2000-packet queue for %s, or %s from 100 ms up. The figures cover the whole run. "+
		"The stability index is from samples a second apart.", timeName(brief), timeName(long))
	var scenarios []sim.Scenario
	for _, spec := range specs {
		for _, row := range rows {
			duration := brief
			if row.rtt >= 100*ms {
				duration = long
			}
			flow := sim.Flow{Controller: controller("%s", spec), RTT: row.rtt, NICBitsPerSecond: sim.Gbps}
			scenarios = append(scenarios, dumbbell(duration, sim.Link{BitsPerSecond: sim.Gbps, QueuePackets: 2000}, group(10, flow, 0)...))
		}
	}
	results, err := r.Simulate(scenarios...)
	if err != nil {
		return err
	}
	c := chart.Chart{Title: "Ten flows on 1 Gbit/s", X: chart.Axis{Label: "RTT"}, Y: rateAxis}
	for _, row := range rows {
		c.Categories = append(c.Categories, timeName(row.rtt))
	}
	for k, name := range names {
		var published, ours []float64
		for i, row := range rows {
			res := results[k*len(rows)+i]
			m, what := res.Metrics(10*ms, res.Duration), name+", "+c.Categories[i]
			published, ours = append(published, row.mbps[k]), append(ours, m.Throughput/sim.Mbps)
			tcp := specs[k] == reno
			longTCP := tcp && row.rtt >= 100*ms
			report.check(
				near(what+": Mbit/s", ours[i], row.mbps[k], 0.1).becauseIf(longTCP, whyTCPLongPath),
				between(what+": Jain", m.Jain, figure(row.jain[k]), row.jain[k]-0.02, min(row.jain[k]+0.1, 1)).
					becauseIf(tcp && m.Jain > 0.9, whyTCPJain).becauseIf(longTCP, whyTCPLongPath),
				atMost(what+": stability", m.Stability, figure(row.stability[k]), 2*row.stability[k]).becauseIf(tcp, whyTCPStability),
			)
		}
		c.Series = append(c.Series, bars(name+", published", published), bars(name+", ours", ours))
	}
	report.plot("", c)
	return nil
}
