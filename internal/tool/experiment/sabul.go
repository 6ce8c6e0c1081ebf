package experiment

import (
	"fmt"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/sim"
	"github.com/xdpudt/xdpudt/internal/tool/chart"
)

// The experiments of Oothongsap, Viniotis and Vouk.

// sabulLemma7 is the paper's second set of parameters, Pr1.
const sabulLemma7 = ",k1=0.00101,k2=100,c=2ns"

func sabulLemmas(r *Runner, report *Report) error {
	const rate, rtt, alpha = 400 * sim.Mbps, 10 * ms, 0.001
	duration := pick(r, 40*sec, 15*sec)
	report.setup("One flow starts at 360 Mbit/s on a 400 Mbit/s link, with a 100-packet queue and an RTT of 10 ms, for %s. α is 0.001. "+
		"The interface has 1 Gbit/s, or for lemma 6 just under μ/(1 − α). Lemma 7 uses the paper's second set of parameters. "+
		"The lemmas leave out equation 4, for excessive loss, and so do these runs.", timeName(duration))
	names := []string{"defaults (lemma 3)", "slow interface (lemma 6)", "second set (lemma 7)"}
	var scenarios []sim.Scenario
	for _, extra := range []string{"1G", "400.3M", "1G" + sabulLemma7} {
		flow := sim.Flow{Controller: controller("sabul:excessive=1,start=360M,interface=%s", extra), RTT: rtt}
		s := dumbbell(duration, sim.Link{BitsPerSecond: rate, QueuePackets: 100}, flow)
		s.Interval = 200 * ms
		scenarios = append(scenarios, s)
	}
	results, err := r.Simulate(scenarios...)
	if err != nil {
		return err
	}
	c := chart.Chart{Title: "SABUL alone on 400 Mbit/s", X: timeAxis, Y: chart.Axis{Label: "sending rate (Mbit/s)"}}
	for i, res := range results {
		c.Series = append(c.Series, trace(names[i], res, res.Flows, func(s sim.FlowSample) float64 { return s.PacingRate / sim.Mbps }))
	}
	report.check(
		atLeast("lemma 3: peaks in the second half", peaks(c.Series[0].Y[len(c.Series[0].Y)/2:]), "oscillates", 3),
		atMost("lemma 6: peaks in the whole run", peaks(c.Series[1].Y), "0", 0),
		atLeast("lemma 7: mean loss / α", settled(results[2]).Loss()/alpha, "over 1", 1),
	)
	report.plot("", c)
	return nil
}

// peaks counts the turns from rising to falling.
func peaks(y []float64) (n float64) {
	rising := false
	for k := 1; k < len(y); k++ {
		if rising && y[k] < y[k-1] {
			n++
		}
		if y[k] != y[k-1] {
			rising = y[k] > y[k-1]
		}
	}
	return n
}

type sabulFlow struct {
	rtt, round      time.Duration
	startMbps, mbps float64
}

// sabulRows are the rows of table I in which both flows have the default parameters.
var sabulRows = [][2]sabulFlow{
	{{57500 * us, 200 * ms, 280, 440}, {23300 * us, 200 * ms, 360, 435}},
	{{57500 * us, 200 * ms, 280, 425}, {81 * ms, 200 * ms, 365, 425}},
	{{23300 * us, 400 * ms, 363, 400}, {23200 * us, 200 * ms, 280, 500}},
	{{57 * ms, 200 * ms, 382, 500}, {23 * ms, 400 * ms, 288, 350}},
	{{57500 * us, 400 * ms, 292, 390}, {81 * ms, 200 * ms, 388, 500}},
	{{57500 * us, 200 * ms, 380, 425}, {57500 * us, 200 * ms, 275, 425}},
}

func sabulFairness(r *Runner, report *Report) error {
	rows, duration := pick(r, sabulRows, sabulRows[:1]), pick(r, 100*sec, 30*sec)
	report.setup("Two flows with the RTTs, rounds and first rates of table I run for %s from 1 Gbit/s interfaces. "+
		"The paper used a public network; here the bottleneck carries 940 Mbit/s and queues 100 packets.", timeName(duration))
	var scenarios []sim.Scenario
	for _, row := range rows {
		flows := group(2, sim.Flow{NICBitsPerSecond: sim.Gbps}, 0)
		for i, f := range row {
			flows[i].RTT, flows[i].Controller = f.rtt, controller("sabul:interface=1G,round=%v,start=%gM", f.round, f.startMbps)
		}
		scenarios = append(scenarios, dumbbell(duration, sim.Link{BitsPerSecond: 940 * sim.Mbps, QueuePackets: 100}, flows...))
	}
	results, err := r.Simulate(scenarios...)
	if err != nil {
		return err
	}
	c := chart.Chart{Title: "Two SABUL flows", X: chart.Axis{Label: "row of table I, and flow"}, Y: rateAxis}
	var published, ours []float64
	for k, row := range rows {
		for i, m := range settled(results[k]).Flows {
			f := row[i]
			published, ours = append(published, f.mbps), append(ours, m.Throughput/sim.Mbps)
			c.Categories = append(c.Categories, fmt.Sprintf("%d%c", k+1, 'a'+i))
			what := fmt.Sprintf("%d%c: Mbit/s at RTT %s, T %s", k+1, 'a'+i, timeName(f.rtt), timeName(f.round))
			report.check(near(what, m.Throughput/sim.Mbps, f.mbps, 0.15).because(whySABULShare))
		}
	}
	c.Series = []chart.Series{bars("published", published), bars("ours", ours)}
	report.plot("", c)
	return nil
}
