package experiment

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/chart"
	"github.com/xdpudt/xdpudt/internal/sim"
)

// The experiments of Psaras, Dianati and Tafazolli.

const (
	mraimdBytes = 1000
	mraimdSetup = "The link has 48 Mbit/s and a delay of 40 ms each way, and its buffer holds that delay's worth. The paper gives no " +
		"RED settings: here the chance rises to 0.1 between a sixth and a half of the buffer, and gently from there. TCP does not use ECN. "
)

var mraimdRivals = [2]struct{ name, spec string }{{"MR-AIMD", "mraimd:window=2"}, {"TCP", reno}}

func mraimdScenario(duration time.Duration, link sim.Link, flows int, factory cc.Factory) sim.Scenario {
	buffer := link.BitsPerSecond * link.Delay.Seconds() / (8 * mraimdBytes)
	link.QueuePackets = int(buffer)
	link.RED = usualRED(buffer, true)
	return dumbbell(duration, link, group(flows, sim.Flow{Controller: factory, RTT: 2*link.Delay + ms, PacketBytes: mraimdBytes}, ms)...)
}

// rivalry runs MR-AIMD and then TCP with each number of flows.
func rivalry(duration time.Duration, loss float64, counts []int) (scenarios []sim.Scenario) {
	for _, n := range counts {
		for _, rival := range mraimdRivals {
			link := sim.Link{BitsPerSecond: 48 * sim.Mbps, Delay: 40 * ms, Loss: loss}
			scenarios = append(scenarios, mraimdScenario(duration, link, n, controller("%s", rival.spec)))
		}
	}
	return scenarios
}

// loseFirst tells a controller at once of a loss, which ends its slow start.
func loseFirst(factory cc.Factory) cc.Factory {
	told := false
	return sim.Wrap(factory, func(c cc.Controller, f *cc.Feedback) cc.Decision {
		if !told {
			f.Lost, f.Losses, told = 1, []cc.Loss{{Count: 1}}, true
		}
		return c.Update(f)
	})
}

func mraimdDoubling(r *Runner, report *Report) error {
	const rtt = 100 * ms
	report.setup("One flow on an empty path leaves a loss with a window of 20 and a = 1. The paper's equation 1 gives 7 round trips, its equation 3 gives 5.")
	var scenarios []sim.Scenario
	for _, spec := range []string{"mraimd:window=40,a=2", "aimd:window=40"} {
		s := dumbbell(25*rtt, sim.Link{BitsPerSecond: sim.Gbps}, sim.Flow{Controller: loseFirst(controller("%s", spec)), RTT: rtt})
		s.Interval = rtt / 10
		scenarios = append(scenarios, s)
	}
	results, err := r.Simulate(scenarios...)
	if err != nil {
		return err
	}
	c := chart.Chart{Title: "Growth from a window of 20", X: chart.Axis{Label: "round trips"}, Y: chart.Axis{Label: "window (packets)", Min: 0, Max: 60}}
	for i, published := range []float64{6, 20} {
		s := meanWindow(mraimdRivals[i].name, results[i], results[i].Flows)
		start := slices.Index(s.Y, 20)
		for s.Y[start+1] == 20 {
			start++
		}
		s.X, s.Y = s.X[:len(s.X)-start], s.Y[start:]
		for k := range s.X {
			s.X[k] = float64(k) / 10
		}
		trips := math.NaN()
		if k := slices.IndexFunc(s.Y, func(y float64) bool { return y >= 40 }); k >= 0 {
			trips = s.X[k]
		}
		c.Series = append(c.Series, s)
		report.check(near(s.Name+": round trips to 40", trips, published, 0.2).because(whyDoubling))
	}
	report.plot("", c)
	return nil
}

func mraimdCongested(r *Runner, report *Report) error {
	counts, duration := pick(r, []int{10, 40, 70, 100}, []int{10, 100}), pick(r, 200*sec, 20*sec)
	report.setup(mraimdSetup+"Each run lasts %s. The paper's result is a plot without figures.", timeName(duration))
	results, err := r.Simulate(rivalry(duration, 0, counts)...)
	if err != nil {
		return err
	}
	c := chart.Chart{Title: "Retransmissions on a congested link", X: chart.Axis{Label: "flows"}, Y: chart.Axis{Label: "packets resent (%)", FromZero: true}}
	c.Series = []chart.Series{curve("MR-AIMD", nil, nil), curve("TCP", nil, nil)}
	for i, n := range counts {
		pair := [2]sim.Metrics{settled(results[2*i]), settled(results[2*i+1])}
		for k, m := range pair {
			s := &c.Series[k]
			s.X, s.Y = append(s.X, float64(n)), append(s.Y, 100*m.ResentShare())
		}
		what := fmt.Sprintf("%d flows, MR-AIMD / TCP: ", n)
		report.check(near(what+"goodput", pair[0].Throughput/pair[1].Throughput, 1, 0.1).because(whyMRGoodput))
		resent := float64(pair[0].Resent) / float64(pair[1].Resent)
		switch n {
		case 10:
			report.check(atLeast(what+"packets resent", resent, "over 1", 1).because(whyMRResent))
		case 100:
			report.check(atMost(what+"packets resent", resent, "below 1", 1).because(whyMRResent))
		}
	}
	report.plot("", c)
	return nil
}

func mraimdLossy(r *Runner, report *Report) error {
	counts, duration := pick(r, []int{2, 5, 10, 20}, []int{2}), pick(r, 200*sec, 60*sec)
	report.setup(mraimdSetup+"Each run lasts %s. The paper's \"0.3 PER\" may be 0.3%% or 30%%, so both are run. Its table 2, of two "+
		"TCP flows on 10 Mbit/s and 20 ms, is the only absolute figure to tell them apart by.", timeName(duration))
	losses := []float64{0.003, 0.3}
	var scenarios []sim.Scenario
	for _, loss := range losses {
		table2 := mraimdScenario(duration, sim.Link{BitsPerSecond: 10 * sim.Mbps, Delay: 20 * ms, Loss: loss}, 2, controller(reno))
		scenarios = append(append(scenarios, table2), rivalry(duration, loss, counts)...)
	}
	results, err := r.Simulate(scenarios...)
	if err != nil {
		return err
	}
	c := chart.Chart{Title: "MR-AIMD's gain under random loss", X: chart.Axis{Label: "flows"}, Y: chart.Axis{Label: "goodput over TCP's (%)", FromZero: true}}
	for k, loss := range losses {
		table2, runs := results[k*(1+2*len(counts))], results[k*(1+2*len(counts))+1:]
		s := curve(figure(100*loss)+"% loss", nil, nil)
		for i, n := range counts {
			s.X, s.Y = append(s.X, float64(n)), append(s.Y, 100*(settled(runs[2*i]).Throughput/settled(runs[2*i+1]).Throughput-1))
		}
		c.Series = append(c.Series, s)
		report.check(
			between(s.Name+": best gain in %", slices.Max(s.Y), "up to 30", 15, 45).because(whyMRGain[k]),
			between(s.Name+": table 2, kB/s", settled(table2).Throughput/8000, "63.1", 63.1/2, 63.1*2).because(whyTable2[k]),
		)
	}
	report.plot("", c)
	return nil
}
