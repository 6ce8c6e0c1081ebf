package experiment

import (
	"fmt"
	"slices"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/lab/sim"
	"github.com/xdpudt/xdpudt/internal/tool/chart"
)

// The experiments of Wang, Cai, Liu and Shen.

const (
	redRTT   = 100 * ms
	redBytes = 1250
	redSlope = 0.0001
	redSetup = "RED drops from an average of 200 packets on, with slope Kp = 0.0001 unless stated. Packets have 1250 bytes and RTTs are " +
		"100 ± 1 ms. The paper leaves open RED's averaging weight, here 0.002, and the buffer, here 2000 packets. "
)

var friendlyBetas = []float64{0.75, 0.875, 0.9375}

func redScenario(duration time.Duration, bitsPerSecond, slope float64, flows []sim.Flow) sim.Scenario {
	red := &sim.RED{MinPackets: 200, MaxPackets: 200 + 1/slope, MaxChance: 1, Weight: 0.002}
	s := dumbbell(duration, sim.Link{BitsPerSecond: bitsPerSecond, QueuePackets: 2000, RED: red}, flows...)
	s.Interval = redRTT
	return s
}

func redFlows(n int, beta, weight float64) []sim.Flow {
	return group(n, sim.Flow{Controller: controller("aimd:window=1,beta=%g,weight=%g", beta, weight), RTT: redRTT, PacketBytes: redBytes}, ms)
}

func aimdName(beta, weight float64) string {
	return fmt.Sprintf("(%s, %g)", figure(cc.WeightedAlpha(beta, weight)), beta)
}

func meanWindow(name string, r *sim.Result, flows []sim.FlowResult) chart.Series {
	return trace(name, r, flows, func(s sim.FlowSample) float64 { return s.WindowPackets / float64(len(flows)) })
}

func mean(values []float64) (sum float64) {
	for _, v := range values {
		sum += v
	}
	return sum / float64(len(values))
}

func aimdRED(r *Runner, report *Report) error {
	type variant struct{ beta, slope, least, most float64 }
	variants := pick(r, []variant{{0.5, redSlope, 85, 105}, {0.5, 0.00002, 95, 105}, {beta: 0.875, slope: redSlope}}, []variant{{0.5, redSlope, 85, 105}})
	duration := pick(r, 60*sec, 20*sec)
	report.setup("100 flows share 100,000 packets/s for %s, and the figures are from the second half. "+redSetup+
		"Equation 3 gives a window of 100 and a drop chance of 0.015%%.", timeName(duration))
	var scenarios []sim.Scenario
	for _, v := range variants {
		scenarios = append(scenarios, redScenario(duration, sim.Gbps, v.slope, redFlows(100, v.beta, 1)))
	}
	results, err := r.Simulate(scenarios...)
	if err != nil {
		return err
	}
	c := chart.Chart{Title: "100 AIMD flows through RED", X: timeAxis, Y: chart.Axis{Label: "mean window (packets)", Min: 70, Max: 130}}
	var swings []float64
	for i, v := range variants {
		res := results[i]
		s := meanWindow(fmt.Sprintf("%s, Kp %s", aimdName(v.beta, 1), figure(v.slope)), res, res.Flows)
		c.Series = append(c.Series, s)
		steady := s.Y[len(s.Y)/2:]
		swings = append(swings, slices.Max(steady)-slices.Min(steady))
		report.check(
			near(s.Name+": mean window", mean(steady), 100, 0.1).becauseIf(v.beta > 0.5, whyREDWindow),
			near(s.Name+": % dropped", 100*res.Metrics(duration/2, duration).Loss(), 0.015, 0.5),
		)
		if v.most > 0 {
			report.check(
				near(s.Name+": lowest", slices.Min(steady), v.least, 0.1),
				near(s.Name+": highest", slices.Max(steady), v.most, 0.1),
			)
		} else {
			report.check(atMost(s.Name+": swing / TCP's", swings[i]/swings[0], "below 1", 1))
		}
	}
	report.plot("", c)
	return nil
}

func aimdShares(r *Runner, report *Report) error {
	type variant struct{ beta, weight float64 }
	variants := []variant{{0.5, 2}}
	for _, beta := range pick(r, friendlyBetas, nil) {
		variants = append(variants, variant{beta, 1})
	}
	duration := pick(r, 100*sec, 20*sec)
	report.setup("100 TCP flows and 24 others share 110,000 packets/s for %s, and the figures are from the second half. "+redSetup+
		"The weighted case tests equation 12, which the paper derives but does not simulate.", timeName(duration))
	var scenarios []sim.Scenario
	for _, v := range variants {
		scenarios = append(scenarios, redScenario(duration, 1.1*sim.Gbps, redSlope, append(redFlows(100, 0.5, 1), redFlows(24, v.beta, v.weight)...)))
	}
	results, err := r.Simulate(scenarios...)
	if err != nil {
		return err
	}
	c := chart.Chart{Title: "AIMD(α, β) beside TCP", X: timeAxis, Y: chart.Axis{Label: "mean window / TCP's", Min: 0, Max: 3}}
	for i, v := range variants {
		res := results[i]
		s, tcp := meanWindow(aimdName(v.beta, v.weight), res, res.Flows[100:]), meanWindow("", res, res.Flows[:100])
		for k := range s.Y {
			s.Y[k] /= tcp.Y[k]
		}
		c.Series = append(c.Series, s)
		report.check(near(s.Name+": window / TCP's", mean(s.Y[len(s.Y)/2:]), v.weight, 0.2))
	}
	report.plot("", c)
	return nil
}
