package experiment

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/lab/netpath"
	"github.com/xdpudt/xdpudt/internal/lab/sim"
	"github.com/xdpudt/xdpudt/internal/tool/chart"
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
	link.RED = netpath.UsualRED(buffer, true)
	return dumbbell(duration, link, group(flows, sim.Flow{Controller: factory, RTT: 2*link.Delay + ms, PacketBytes: mraimdBytes}, ms)...)
}

func mraimdLink(loss float64) sim.Link {
	return sim.Link{BitsPerSecond: 48 * sim.Mbps, Delay: 40 * ms, Loss: loss}
}

// rivalry runs MR-AIMD and then TCP with each number of flows.
func rivalry(duration time.Duration, loss float64, counts []int) (scenarios []sim.Scenario) {
	for _, n := range counts {
		for _, rival := range mraimdRivals {
			scenarios = append(scenarios, mraimdScenario(duration, mraimdLink(loss), n, controller("%s", rival.spec)))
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
		report.check(near(s.Name+": round trips to 40", trips, published, 0.2).becauseIf(i == 0, whyDoubling))
	}
	report.plot("", c)
	return nil
}

func mraimdCongested(r *Runner, report *Report) error {
	const longHold = 20
	counts, duration := pick(r, []int{10, 40, 70, 100}, []int{10, 100}), pick(r, 200*sec, 20*sec)
	report.setup(mraimdSetup+"Each run lasts %s. The paper's result is a plot without figures.", timeName(duration))
	scenarios := rivalry(duration, 0, counts)
	held := mraimdScenario(duration, mraimdLink(0), counts[len(counts)-1], controller("mraimd:window=2,hold=%d", longHold))
	results, err := r.Simulate(append(scenarios, held)...)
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
		report.check(near(what+"goodput", pair[0].Throughput/pair[1].Throughput, 1, 0.1))
		resent := float64(pair[0].Resent) / float64(pair[1].Resent)
		switch n {
		case 10:
			report.check(atLeast(what+"packets resent", resent, "over 1", 1))
		case 100:
			report.check(atMost(what+"packets resent", resent, "below 1", 1).because(whyMRResent))
		}
	}
	resent := float64(settled(results[len(scenarios)]).Resent) / float64(settled(results[len(scenarios)-1]).Resent)
	report.check(atMost(fmt.Sprintf("the same with hold=%d", longHold), resent, "below 1", 1))
	report.plot("", c)
	return nil
}

func mraimdLossy(r *Runner, report *Report) error {
	const flows = 5
	losses, duration := pick(r, []float64{0.003, 0.01, 0.03, 0.1, 0.2, 0.3}, []float64{0.003, 0.3}), pick(r, 200*sec, 60*sec)
	report.setup(mraimdSetup+"Five flows run for %s. The paper's \"0.3 PER\" may be 0.3%% or 30%%, so both are run. Its table 2, of two "+
		"TCP flows on 10 Mbit/s and 20 ms, is the only absolute figure to tell them apart by.", timeName(duration))
	var scenarios []sim.Scenario
	for _, loss := range losses {
		table2 := mraimdScenario(duration, sim.Link{BitsPerSecond: 10 * sim.Mbps, Delay: 20 * ms, Loss: loss}, 2, controller(reno))
		scenarios = append(append(scenarios, rivalry(duration, loss, []int{flows})...), table2)
	}
	results, err := r.Simulate(scenarios...)
	if err != nil {
		return err
	}
	s := curve("ours", nil, nil)
	for k, loss := range losses {
		gain := 100 * (settled(results[3*k]).Throughput/settled(results[3*k+1]).Throughput - 1)
		s.X, s.Y = append(s.X, 100*loss), append(s.Y, gain)
		what := figure(100*loss) + "% loss: "
		gainCheck := between(what+"gain over TCP in %", gain, "up to 30", 15, 45)
		tableCheck := between(what+"table 2, kB/s", settled(results[3*k+2]).Throughput/8000, "63.1", 63.1/2, 63.1*2)
		switch loss {
		case 0.003:
			report.check(gainCheck.becauseIf(gain > 0, whyMRGainLow), tableCheck.because(whyTable2))
		case 0.3:
			report.check(gainCheck.because(whyMRGainHigh), tableCheck)
		}
	}
	report.plot("", chart.Chart{
		Title: "MR-AIMD's gain under random loss", Series: []chart.Series{s, chart.Level("published", 30, 0.3, 30)},
		X: chart.Axis{Label: "loss (%)", Log: true}, Y: chart.Axis{Label: "goodput over TCP's (%)", FromZero: true},
	})
	return nil
}
