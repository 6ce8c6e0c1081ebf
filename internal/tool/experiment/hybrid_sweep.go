package experiment

import (
	"fmt"
	"slices"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/sim"
	"github.com/xdpudt/xdpudt/internal/tool/chart"
)

const (
	sweepTarget = 85 // percent
	jumboBytes  = 9000
)

const (
	whyHybridSlow = "The queue holds a few packets, and among so few the path's own loss is hard to tell from overflow."
	whyHybridLate = "Spare capacity is looked for in steps that grow by the round trip, so on so long a path " +
		"much of the last phase passes before it is found."
)

type sweepCell struct {
	bitsPerSecond float64
	rtt           time.Duration
	queueBDP      float64
	loss          float64
}

func (c sweepCell) String() string {
	return fmt.Sprintf("%s, %s, %s BDP, %s loss", rateName(c.bitsPerSecond), timeName(c.rtt), figure(c.queueBDP), percentName(c.loss))
}

// phase is how long each capacity lasts.
func (c sweepCell) phase() time.Duration { return max(4*sec, 20*c.rtt) }

func (c sweepCell) scenario() sim.Scenario {
	flow := hybridFlow(c.rtt, 0)
	packets := c.queueBDP * sim.BDP(c.bitsPerSecond, c.rtt)
	if c.bitsPerSecond > sim.Gbps {
		flow.PacketBytes, packets = jumboBytes, packets*sim.DefaultPacketBytes/jumboBytes
	}
	return dumbbell(3*c.phase(), sim.Link{
		BitsPerSecond: c.bitsPerSecond, QueuePackets: max(int(packets), leastQueue), Loss: c.loss,
		Changes: []sim.RateChange{{At: c.phase(), BitsPerSecond: c.bitsPerSecond / 2}, {At: 2 * c.phase(), BitsPerSecond: c.bitsPerSecond}},
	}, flow)
}

// usedPercent leaves out the first half phase, as the start.
func (c sweepCell) usedPercent(r *sim.Result) float64 {
	const meanCapacity = (0.5*1 + 1*0.5 + 1*1) / 2.5
	return 100 * r.Metrics(c.phase()/2, r.Duration).Throughput / (meanCapacity * c.bitsPerSecond * (1 - c.loss))
}

func sweepCells(rates []float64, rtts []time.Duration, queues, losses []float64) (cells []sweepCell) {
	for _, rate := range rates {
		for _, rtt := range rtts {
			for _, queue := range queues {
				for _, loss := range losses {
					cells = append(cells, sweepCell{rate, rtt, queue, loss})
				}
			}
		}
	}
	return cells
}

func hybridSweep(r *Runner, report *Report) error {
	rates := pick(r, []float64{10 * sim.Mbps, 100 * sim.Mbps, sim.Gbps, 10 * sim.Gbps}, []float64{100 * sim.Mbps})
	rtts := pick(r, []time.Duration{100 * us, ms, 10 * ms, 100 * ms, 500 * ms}, []time.Duration{10 * ms, 100 * ms})
	cells := sweepCells(rates, rtts, pick(r, []float64{0.05, 0.5, 4}, []float64{0.05, 4}), []float64{0, 0.02})
	report.setup("One flow in each of %d cells. The capacity is whole, then half, then whole again, each for 4 s or 20 round trips. "+
		"The first half of the first phase is left out. No queue is shorter than %d packets, and at 10 Gbit/s packets are %d bytes. "+
		"Any cell below %d%% is listed.", len(cells), leastQueue, jumboBytes, sweepTarget)
	scenarios := make([]sim.Scenario, len(cells))
	for i, c := range cells {
		scenarios[i] = c.scenario()
	}
	results, err := r.Simulate(scenarios...)
	if err != nil {
		return err
	}
	all := Table{Name: "cells", Header: []string{"cell", "% of the path used", "% resent"}, Long: true}
	used := make([]float64, len(cells))
	for i, c := range cells {
		used[i] = c.usedPercent(results[i])
		all.Rows = append(all.Rows, []string{c.String(), figure(used[i]), figure(100 * settled(results[i]).ResentShare())})
		if used[i] < sweepTarget {
			report.check(atLeast(c.String()+": % of the path used", used[i], "most", sweepTarget).
				becauseIf(c.bitsPerSecond < 100*sim.Mbps, whyHybridSlow).becauseIf(c.rtt >= 500*ms, whyHybridLate))
		}
	}
	c := chart.Chart{Title: "Hybrid's worst cell", X: chart.Axis{Label: "round trip"}, Y: chart.Axis{Label: "% of the path used", FromZero: true}}
	for _, rtt := range rtts {
		c.Categories = append(c.Categories, timeName(rtt))
	}
	for i, ofRate := range slices.Collect(slices.Chunk(used, len(used)/len(rates))) {
		var worst []float64
		for ofRTT := range slices.Chunk(ofRate, len(ofRate)/len(rtts)) {
			worst = append(worst, slices.Min(ofRTT))
		}
		c.Series = append(c.Series, bars(rateName(rates[i]), worst))
		median := slices.Sorted(slices.Values(ofRate))[len(ofRate)/2]
		report.check(atLeast(rateName(rates[i])+": % used in the median cell", median, "most", sweepTarget))
	}
	report.Tables = append(report.Tables, all)
	report.plot("", c)
	return nil
}
