package experiment

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/lab/sim"
	"github.com/xdpudt/xdpudt/internal/tool/chart"
)

// The experiments of Gu, Hong and Grossman on fairness.

func daimdNarrow(r *Runner, report *Report, rule daimdRule) error {
	const shared, rtt = 200.0, 10 * ms
	limits := pick(r, []float64{0.1, 1, 10, 20, 40, 60, 80, 100, 120, 140, 160, 180}, []float64{1, 10, 160})
	duration := pick(r, 100*sec, 40*sec)
	report.setup("Two flows share 200 Mbit/s for %s, and one goes on over a link of y Mbit/s. Its fair share is y or 100, whichever is less. "+
		"The paper gives no RTT or queue: here they are 10 ms and one BDP, at least 100 packets.", timeName(duration))
	var scenarios []sim.Scenario
	for _, y := range limits {
		s := dumbbell(duration, bdpLink(shared*sim.Mbps, rtt), group(2, sim.Flow{Controller: controller("%s", rule), RTT: rtt}, 0)...)
		s.Links = append(s.Links, bdpLink(y*sim.Mbps, rtt))
		s.Flows[1].Route = []int{0, 1}
		scenarios = append(scenarios, s)
	}
	results, err := r.Simulate(scenarios...)
	if err != nil {
		return err
	}
	var wide, narrow, fair []float64
	for i, y := range limits {
		m := settled(results[i])
		wide, narrow = append(wide, m.Flows[0].Throughput/sim.Mbps), append(narrow, m.Flows[1].Throughput/sim.Mbps)
		fair = append(fair, min(y, shared/2))
		report.check(atLeast(fmt.Sprintf("y = %g: %% of its fair share", y), 100*narrow[i]/fair[i], "≥ 90", 90).becauseIf(y > 10 && y <= shared/2, whyNarrow))
	}
	report.plot("", chart.Chart{
		Title: "Two DAIMD flows on 200 Mbit/s", X: chart.Axis{Label: "y, the narrower path (Mbit/s)"}, Y: rateAxis,
		Series: []chart.Series{
			curve("wide path", limits, wide), curve("narrow path", limits, narrow),
			{Name: "its fair share", Style: chart.Reference, X: limits, Y: fair},
		},
	})
	return nil
}

func daimdRTTMix(r *Runner, report *Report, rule daimdRule) error {
	rtts := []time.Duration{10 * us, 100 * us, ms, 10 * ms, 100 * ms}
	published := []float64{25.37, 19.93, 20.17, 19.70, 13.72}
	report.setup("Five flows with RTTs from 10 µs to 100 ms share 100 Mbit/s for 100 s. The queue, which the paper leaves open, is the longest path's BDP.")
	s := dumbbell(100*sec, bdpLink(100*sim.Mbps, 100*ms), group(len(rtts), sim.Flow{Controller: controller("%s", rule)}, 0)...)
	var names []string
	for i, rtt := range rtts {
		s.Flows[i].RTT = rtt
		names = append(names, timeName(rtt))
	}
	results, err := r.Simulate(s)
	if err != nil {
		return err
	}
	m := settled(results[0])
	report.check(
		near("Mbit/s in all", m.Throughput/sim.Mbps, 98.89, 0.05),
		jainCheck("five flows", m.Jain, 0.966),
		atMost("stability", m.Stability, "0.19", 2*0.19),
	)
	for i, f := range m.Flows {
		report.check(near("Mbit/s at "+names[i], f.Throughput/sim.Mbps, published[i], 0.25).becauseIf(rtts[i] == 100*ms, whyRTTMix))
	}
	report.plot("", throughputChart("Five DAIMD flows of different RTT", results[0], names...))
	return nil
}

func daimdParkingLot(r *Runner, report *Report, rule daimdRule) error {
	mbps := []float64{100, 60, 10, 100}
	routes := [][]int{{0}, {0, 1}, {1}, {0, 1, 2}, {2, 3}, {3}}
	report.setup("The paper's topology is in a figure that we lack, so this one is ours. Links A to D, in a row, carry 100, 60, 10 and " +
		"100 Mbit/s, with an RTT of 10 ms each. Six flows run for 100 s. Their max-min shares stand in for the published figures.")
	s := sim.Scenario{Duration: 100 * sec, Interval: sec, Flows: group(len(routes), sim.Flow{Controller: controller("%s", rule)}, 0)}
	for _, rate := range mbps {
		link := bdpLink(rate*sim.Mbps, 10*ms)
		link.Delay = 5 * ms
		s.Links = append(s.Links, link)
	}
	c := chart.Chart{Title: "Six DAIMD flows on four links", X: chart.Axis{Label: "links crossed"}, Y: rateAxis}
	for i, route := range routes {
		s.Flows[i].Route, s.Flows[i].RTT = route, time.Duration(len(route))*10*ms
		c.Categories = append(c.Categories, "ABCD"[route[0]:route[0]+len(route)])
	}
	results, err := r.Simulate(s)
	if err != nil {
		return err
	}
	fair := maxMinShares(mbps, routes)
	var ours []float64
	for i, f := range settled(results[0]).Flows {
		ours = append(ours, f.Throughput/sim.Mbps)
		report.check(near("Mbit/s over "+c.Categories[i], ours[i], fair[i], 0.2).becauseIf(slices.Contains(routes[i], 2), whyParkingLot))
	}
	c.Series = []chart.Series{bars("max-min share", fair), bars("ours", ours)}
	report.plot("", c)
	return nil
}

// maxMinShares raises all flows together, and stops those on each link that fills.
func maxMinShares(capacities []float64, routes [][]int) []float64 {
	shares := make([]float64, len(routes)) // zero while a flow still rises
	for slices.Contains(shares, 0) {
		level, tightest := math.Inf(1), 0
		for link, left := range capacities {
			rising := 0.0
			for i, route := range routes {
				if !slices.Contains(route, link) {
					continue
				}
				if left -= shares[i]; shares[i] == 0 {
					rising++
				}
			}
			if rising > 0 && left/rising < level {
				level, tightest = left/rising, link
			}
		}
		for i, route := range routes {
			if shares[i] == 0 && slices.Contains(route, tightest) {
				shares[i] = level
			}
		}
	}
	return shares
}

func daimdTCP(r *Runner, report *Report, rule daimdRule) error {
	rates := pick(r, []float64{10 * sim.Mbps, 100 * sim.Mbps, sim.Gbps}, []float64{10 * sim.Mbps, 100 * sim.Mbps})
	rtts := pick(r, []time.Duration{ms, 10 * ms, 100 * ms}, []time.Duration{ms})
	report.setup("One DAIMD flow and one TCP flow run for 100 s, through a queue of one BDP and at least 100 packets. " +
		"Condition 20, RTT² × L ≤ SYN² × 10⁸/6, says where DAIMD takes no more than TCP.")
	var scenarios []sim.Scenario
	for _, rate := range rates {
		for _, rtt := range rtts {
			flows := group(2, sim.Flow{Controller: controller("%s", rule), RTT: rtt}, 0)
			flows[1].Controller = controller(reno)
			scenarios = append(scenarios, dumbbell(100*sec, bdpLink(rate, rtt), flows...))
		}
	}
	results, err := r.Simulate(scenarios...)
	if err != nil {
		return err
	}
	c := chart.Chart{Title: "One DAIMD flow against one TCP flow", X: chart.Axis{Label: "RTT (ms)", Log: true}, Y: chart.Axis{Label: "DAIMD's throughput / TCP's", Log: true}}
	for i, rate := range rates {
		s := curve(rateName(rate), nil, nil)
		for k, rtt := range rtts {
			m := settled(results[i*len(rtts)+k])
			ratio, what := m.Flows[0].Throughput/m.Flows[1].Throughput, fmt.Sprintf("DAIMD/TCP at %s, %s", s.Name, timeName(rtt))
			s.X, s.Y = append(s.X, rtt.Seconds()*1000), append(s.Y, ratio)
			if math.Pow(float64(rtt)/float64(cc.SYN), 2)*rate <= 1e8/6 {
				report.check(atMost(what, ratio, "≤ 1", 1.1).becauseIf(rate == 10*sim.Mbps, whyUnfriendly))
			} else if rate == sim.Gbps && rtt == 100*ms {
				report.check(between(what, ratio, "about 5", 2.5, 10).because(whyFiveToOne))
			}
		}
		c.Series = append(c.Series, s)
	}
	c.Series = append(c.Series, chart.Level("equal shares", 1, 1, 100))
	report.plot("", c)
	return nil
}

// misjudgedBound is section VII's limit on the larger share over the smaller,
// when one of two flows takes the capacity for 1+e times what it is.
func misjudgedBound(e float64) float64 {
	k := 11 + 2*math.Sqrt(10)
	switch {
	case e >= 1:
		return math.Sqrt(10)
	case e > 0:
		return (k + 9*e) / (k - 9*e)
	case e > -0.5:
		return 1
	}
	return -e / (1 + e)
}

func daimdMisjudged(r *Runner, report *Report, rule daimdRule) error {
	const rate, rtt = 100 * sim.Mbps, 10 * ms
	errs := pick(r, []float64{-0.8, -0.6, -0.3, 0, 0.3, 0.7, 2, 8}, []float64{-0.3, 0.3})
	report.setup("Two flows share 100 Mbit/s at 10 ms for 100 s. L is set by hand: right for one, and 1 + ε times that for the other. " +
		"The paper's bounds come from a fluid model, so 15%% is allowed on top.")
	var scenarios []sim.Scenario
	for _, e := range errs {
		flows := group(2, sim.Flow{Controller: controller("%s,capacity=%g", rule, rate), RTT: rtt}, 0)
		flows[1].Controller = controller("%s,capacity=%g", rule, (1+e)*rate)
		scenarios = append(scenarios, dumbbell(100*sec, bdpLink(rate, rtt), flows...))
	}
	results, err := r.Simulate(scenarios...)
	if err != nil {
		return err
	}
	ours, bounds := curve("ours", nil, nil), curve("published bound", nil, nil)
	for i, e := range errs {
		m, bound := settled(results[i]), misjudgedBound(e)
		ratio := m.Flows[0].Throughput / m.Flows[1].Throughput
		ratio = max(ratio, 1/ratio)
		ours.X, ours.Y, bounds.Y = append(ours.X, 1+e), append(ours.Y, ratio), append(bounds.Y, bound)
		report.check(atMost(fmt.Sprintf("ε = %g: larger share / smaller", e), ratio, "≤ "+figure(bound), 1.15*bound).becauseIf(math.Abs(e) > 0.5, whyMisjudged))
	}
	bounds.X = ours.X
	report.plot("", chart.Chart{
		Title: "Two DAIMD flows, one with a wrong capacity", Series: []chart.Series{bounds, ours},
		X: chart.Axis{Label: "assumed capacity / true capacity", Log: true}, Y: chart.Axis{Label: "larger share / smaller", FromZero: true},
	})
	return nil
}
