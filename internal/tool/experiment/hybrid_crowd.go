package experiment

import (
	"fmt"
	"math"
	"math/rand/v2"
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

// randomCrowds draws crowds of 4, 16 and 100 flows that arrive within up to 4 s.
func randomCrowds(seed uint64) []crowd {
	const each = 10
	random := rand.New(rand.NewPCG(seed, 0))
	between := func(lo, hi float64) float64 { return lo * math.Pow(hi/lo, random.Float64()) }
	var crowds []crowd
	for _, flows := range []int{4, 16, 100} {
		for range each {
			mbps, rttMillis := between(1, 5)*max(20, 0.6*float64(flows)), between(5, 120)
			path := fmt.Sprintf("rate=%.0fM,rtt=%.0fms,queue=%.0fms", mbps, rttMillis, max(rttMillis*between(0.25, 3), 5))
			crowds = append(crowds, crowd{fmt.Sprint(flows), path, flows, time.Duration(between(1e6, 4e9)) / time.Duration(flows), 30 * sec})
		}
	}
	return crowds
}

func hybridCrowd(r *Runner, report *Report) error {
	crowds := []crowd{
		{"100 flows", "rate=100M,rtt=20ms,queue=50ms", 100, ms, 40 * sec},
		{"100 flows, a short queue", "rate=100M,rtt=50ms,queue=5ms", 100, ms, 40 * sec},
		{"100 flows over 5 s", "rate=500M,rtt=50ms,queue=50ms", 100, 50 * ms, 60 * sec},
		{"64 into one port", "rate=10G,rtt=100us,queue=200p", 64, 0, 3 * sec},
	}
	named := pick(r, len(crowds), 1)
	crowds = append(crowds[:named], pick(r, randomCrowds(r.Seed), nil)...)
	report.setup("Each flow has a clock of its own, and the second half of each run counts. The crowds named by a number are drawn from the seed.")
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
	table := Table{Name: "crowds", Header: []string{"crowd", "--path", "start within", "Jain", "used (%)", "mean queue (ms)", "resent (%)"}}
	for i, c := range crowds {
		m := results[i].Metrics(c.duration/2, c.duration)
		used := 100 * m.Throughput / scenarios[i].Links[0].BitsPerSecond
		if i < named {
			report.check(atLeast(c.name+": Jain's index", m.Jain, "1", 0.95), atLeast(c.name+": % of the link used", used, "100", 90))
		}
		within := (c.gap * time.Duration(c.flows)).Round(ms)
		table.Rows = append(table.Rows, []string{
			c.name, c.path, timeName(within), figure(m.Jain), figure(used), figure(millis(m.QueueDelay)), figure(100 * m.ResentShare()),
		})
	}
	report.Tables = []Table{table}
	return nil
}
