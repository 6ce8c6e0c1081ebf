package experiment

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/sim"
	"github.com/xdpudt/xdpudt/internal/tool/chart"
)

// leastQueue is the shortest queue simulated, in packets: room for a probe pair
// and for what a late timer sends on top of it.
const leastQueue = 4

func hybridFlow(rtt, start time.Duration) sim.Flow {
	return sim.Flow{Controller: controller("hybrid"), RTT: rtt, Start: start, Jitter: hostJitter}
}

// queueLink has a drop-tail queue that takes so long to drain.
func queueLink(bitsPerSecond float64, queue time.Duration, loss float64) sim.Link {
	return sim.Link{BitsPerSecond: bitsPerSecond, QueuePackets: max(int(sim.BDP(bitsPerSecond, queue)), leastQueue), Loss: loss}
}

// longPath is 12 s of one flow at 100 ms, the first round trip being the handshake's.
func longPath(bitsPerSecond, loss float64) sim.Scenario {
	s := dumbbell(12*sec, queueLink(bitsPerSecond, 24*ms, loss), hybridFlow(100*ms, 100*ms))
	s.Interval = 100 * ms
	return s
}

// usedPercent is a whole run's throughput against what its first link can carry.
func usedPercent(s sim.Scenario, r *sim.Result) float64 {
	return 100 * r.Metrics(0, r.Duration).Throughput / (s.Links[0].BitsPerSecond * (1 - s.Links[0].Loss))
}

func percentName(share float64) string { return figure(100*share) + "%" }

func hybridLossy(r *Runner, report *Report) error {
	rate, losses := pick(r, sim.Gbps, 100*sim.Mbps), []float64{0, 0.001, 0.01}
	report.setup("One flow for 12 s from connect at %s and 100 ms, with a 24 ms queue.", rateName(rate))
	var scenarios []sim.Scenario
	for _, loss := range losses {
		scenarios = append(scenarios, longPath(rate, loss))
	}
	results, err := r.Simulate(scenarios...)
	if err != nil {
		return err
	}
	c := chart.Chart{Title: "Hybrid on a long path", X: timeAxis, Y: rateAxis}
	for i, loss := range losses {
		name, resent := percentName(loss)+" loss", results[i].Metrics(0, results[i].Duration).ResentShare()
		report.check(
			atLeast(name+": % of the path used", usedPercent(scenarios[i], results[i]), "all but the start", 95),
			atMost(name+": % resent", 100*resent, figure(100*loss), 100*loss+2))
		c.Series = append(c.Series, trace(name, results[i], results[i].Flows, throughputMbps))
	}
	report.plot("", c)
	return nil
}

func hybridFeedback(r *Runner, report *Report) error {
	rate := pick(r, sim.Gbps, 100*sim.Mbps)
	report.setup("The path of hybrid-lossy at %s and 1%% loss. The capacity estimate is multiplied by a factor, "+
		"or the receiver reports as libudt does.", rateName(rate))
	var scenarios []sim.Scenario
	var names []string
	for _, factor := range []float64{0, 0.1, 10} {
		s := longPath(rate, 0.01)
		s.Flows[0].Controller = sim.SkewCapacity(s.Flows[0].Controller, factor)
		scenarios, names = append(scenarios, s), append(names, "estimate × "+figure(factor))
	}
	plain := longPath(rate, 0.01)
	plain.Flows[0].Plain = true
	scenarios, names = append(scenarios, plain), append(names, "plain receiver")
	results, err := r.Simulate(scenarios...)
	if err != nil {
		return err
	}
	c := chart.Chart{Title: "Hybrid with poor feedback", X: timeAxis, Y: rateAxis}
	for i, name := range names {
		report.check(
			atLeast(name+": % of the path used", usedPercent(scenarios[i], results[i]), "most", 85),
			atMost(name+": % resent", 100*results[i].Metrics(0, results[i].Duration).ResentShare(), "1", 3))
		c.Series = append(c.Series, trace(name, results[i], results[i].Flows, throughputMbps))
	}
	report.plot("", c)
	return nil
}

// stalling makes a link stand still for 1 to 10 ms about every 50 ms, and then
// deliver what it owes in a clump.
func stalling(l sim.Link, duration time.Duration, seed uint64) sim.Link {
	const catchUp = 20
	random := rand.New(rand.NewPCG(seed, 0))
	for at := 20 * ms; at < duration; at += 20*ms + time.Duration(random.Int64N(int64(60*ms))) {
		stall := ms + time.Duration(random.Int64N(int64(9*ms)))
		l.Changes = append(l.Changes,
			sim.RateChange{At: at, BitsPerSecond: 8 * sim.DefaultPacketBytes / stall.Seconds()},
			sim.RateChange{At: at + stall, BitsPerSecond: catchUp * l.BitsPerSecond},
			sim.RateChange{At: at + stall + stall/(catchUp-1), BitsPerSecond: l.BitsPerSecond})
	}
	return l
}

func hybridHosts(r *Runner, report *Report) error {
	rate, hostRate := pick(r, sim.Gbps, 100*sim.Mbps), 5*sim.Gbps
	report.setup("Stalls of 1 to 10 ms come about every 50 ms, and what they held up arrives in a clump. "+
		"First the wire of hybrid-lossy stalls, at %s and 1%% loss. Then the receiver does, 50 µs from a sender "+
		"that can make %s: it takes packets every 100 µs from a ring of 4096. The yardstick there is the fixed controller "+
		"at 100 Gbit/s.", rateName(rate), rateName(hostRate))
	wire := longPath(rate, 0.01)
	wire.Links[0] = stalling(wire.Links[0], wire.Duration, r.Seed)
	hosts := func(spec string) sim.Scenario {
		flow := hybridFlow(50*us, 0)
		flow.Controller, flow.NICBitsPerSecond, flow.Coalescing = controller("%s", spec), hostRate, sim.Coalescing{Hold: 100 * us}
		duration := pick(r, 2*sec, 300*ms)
		s := dumbbell(duration, stalling(sim.Link{BitsPerSecond: 4 * hostRate, QueuePackets: 4096}, duration, r.Seed), flow)
		s.Interval = 5 * ms
		return s
	}
	results, err := r.Simulate(wire, hosts("hybrid"), hosts("fixed:rate=100G"))
	if err != nil {
		return err
	}
	against := func(from, to time.Duration) float64 {
		return 100 * results[1].Metrics(from, to).Throughput / results[2].Metrics(from, to).Throughput
	}
	end := results[1].Duration
	report.check(
		atLeast("wire: % of the path used", usedPercent(wire, results[0]), "most", 90),
		atLeast("hosts: % of fixed's throughput from 5 to 15 ms", against(5*ms, 15*ms), "100", 95),
		atLeast("hosts: % of fixed's throughput in all", against(0, end), "100", 95),
		atMost("hosts: packets dropped at the ring", float64(results[1].Metrics(0, end).Dropped), "0", 0))
	report.plot("", throughputChart("Hybrid on a wire that stalls", results[0], "hybrid"))
	return nil
}

const whyCrowdsQueue = "The queue is what tells a flow its share, so a smaller share needs a longer one: " +
	"it grows as the square root of the number of flows."

func hybridFairness(r *Runner, report *Report) error {
	const rate = 100 * sim.Mbps
	rtts, duration := []time.Duration{ms, 10 * ms, 50 * ms, 100 * ms, 200 * ms}, pick(r, 60*sec, 30*sec)
	report.setup("Flows share %s with a 50 ms queue for %s, and the last third counts. Four at 50 ms start 3 s apart; "+
		"five have round trips of 1, 10, 50, 100 and 200 ms; 32 at 20 ms start together.", rateName(rate), timeName(duration))
	var staggered, mixed []sim.Flow
	var starts, distances []string
	for i := range 4 {
		start := time.Duration(i) * 3 * sec
		staggered, starts = append(staggered, hybridFlow(50*ms, start)), append(starts, fmt.Sprintf("from %d s", start/sec))
	}
	for _, rtt := range rtts {
		mixed, distances = append(mixed, hybridFlow(rtt, 0)), append(distances, timeName(rtt))
	}
	link := queueLink(rate, 50*ms, 0)
	results, err := r.Simulate(dumbbell(duration, link, staggered...), dumbbell(duration, link, mixed...),
		dumbbell(duration, link, group(32, hybridFlow(20*ms, 0), 2*ms)...))
	if err != nil {
		return err
	}
	for i, c := range []struct {
		name string
		jain float64
	}{{"staggered", 0.98}, {"1 to 200 ms", 0.95}, {"32 flows", 0.95}} {
		m := results[i].Metrics(duration*2/3, duration)
		report.check(
			atLeast(c.name+": Jain's index", m.Jain, "1", c.jain),
			atLeast(c.name+": % of the link used", 100*m.Throughput/rate, "100", 95),
			atMost(c.name+": mean queue, ms", m.QueueDelay.Seconds()*1e3, "under 5", 5).becauseIf(len(m.Flows) > 8, whyCrowdsQueue))
	}
	report.plot("staggered", throughputChart("Four hybrid flows", results[0], starts...))
	report.plot("rtt", throughputChart("Hybrid flows of different round trips", results[1], distances...))
	return nil
}

func hybridNeighbour(r *Runner, report *Report) error {
	const rate, rtt, leave = 100 * sim.Mbps, 20 * ms, 25 * sec
	report.setup("%s and 20 ms. Alone, the queue is 20 BDP. Beside TCP it is one BDP, and TCP is CUBIC's rule for such "+
		"a path, AIMD with β = 0.7. TCP comes before one hybrid flow, or after it; or it joins two and leaves at 25 s.", rateName(rate))
	tcp := func(start, stop time.Duration) sim.Flow {
		return sim.Flow{Controller: controller("aimd:beta=0.7"), RTT: rtt, Start: start, Stop: stop, Jitter: hostJitter}
	}
	link, duration := queueLink(rate, rtt, 0), pick(r, 60*sec, 30*sec)
	results, err := r.Simulate(
		dumbbell(10*sec, queueLink(rate, 20*rtt, 0), hybridFlow(rtt, 0)),
		dumbbell(duration, link, hybridFlow(rtt, 2*sec), tcp(0, 0)),
		dumbbell(duration, link, hybridFlow(rtt, 0), tcp(2*sec, 0)),
		dumbbell(leave+10*sec, link, hybridFlow(rtt, 0), hybridFlow(rtt, sec), tcp(2*sec, leave)))
	if err != nil {
		return err
	}
	report.check(atMost("alone: longest wait once started, ms", settled(results[0]).MaxQueueDelay.Seconds()*1e3, "under half the RTT", 10))
	for i, name := range []string{"TCP first", "hybrid first"} {
		flows := settled(results[1+i]).Flows
		report.check(
			atLeast(name+": hybrid's % of the link", 100*flows[0].Throughput/rate, "50", 30),
			atLeast(name+": TCP's % of the link", 100*flows[1].Throughput/rate, "50", 30))
	}
	after := results[3].Metrics(leave+2*sec, leave+10*sec)
	report.check(atMost("from 2 s after TCP left: mean queue, ms", after.QueueDelay.Seconds()*1e3, "under 5", 5))
	report.plot("", throughputChart("Hybrid beside TCP", results[2], "hybrid", "TCP"))
	return nil
}
