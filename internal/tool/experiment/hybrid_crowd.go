package experiment

import (
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/netpath"
	"github.com/xdpudt/xdpudt/internal/lab/sim"
)

// crowd is so many flows, each on a clock of its own, that start a gap apart.
type crowd struct {
	name, path    string
	flows         int
	gap, duration time.Duration
}

const (
	shortQueue    = "rate=100M,rtt=50ms,queue=5ms"
	whyShortQueue = "The queue holds less than a packet for every two flows, so loss is the only signal, " +
		"and each flow sends too few packets to measure it well."
)

func hybridCrowd(r *Runner, report *Report) error {
	crowds := []crowd{
		{"100 flows", "rate=100M,rtt=20ms,queue=50ms", 100, ms, 40 * sec},
		{"100 flows, a short queue", shortQueue, 100, ms, 40 * sec},
		{"100 flows over 5 s", "rate=500M,rtt=50ms,queue=50ms", 100, 50 * ms, 60 * sec},
		{"64 into one port", "rate=10G,rtt=100us,queue=200p", 64, 0, 3 * sec},
	}
	crowds = pick(r, crowds, crowds[:1])
	report.setup("Each flow has a clock of its own, and the second half of each run counts.")
	var scenarios []sim.Scenario
	for _, c := range crowds {
		path, err := netpath.Parse(c.path, nil)
		if err != nil {
			return err
		}
		flows := make([]sim.Flow, c.flows)
		for i := range flows {
			flows[i] = hybridFlow(0, time.Duration(i)*c.gap)
			flows[i].Clock = clockOf(i)
		}
		scenarios = append(scenarios, sim.Over(path, c.duration, flows...))
	}
	results, err := r.Simulate(scenarios...)
	if err != nil {
		return err
	}
	table := Table{Name: "crowds", Header: []string{"crowd", "--path", "time", "mean queue (ms)", "resent (%)"}}
	for i, c := range crowds {
		m := results[i].Metrics(c.duration/2, c.duration)
		report.check(
			atLeast(c.name+": Jain's index", m.Jain, "1", 0.95).becauseIf(c.path == shortQueue, whyShortQueue),
			atLeast(c.name+": % of the link used", 100*m.Throughput/scenarios[i].Links[0].BitsPerSecond, "100", 90))
		table.Rows = append(table.Rows, []string{c.name, c.path, timeName(c.duration), figure(millis(m.QueueDelay)), figure(100 * m.ResentShare())})
	}
	report.Tables = []Table{table}
	return nil
}
