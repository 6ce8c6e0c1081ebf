package experiment

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/lab/netpath"
	"github.com/xdpudt/xdpudt/internal/lab/sim"
	"github.com/xdpudt/xdpudt/internal/tool/chart"
)

const (
	maxSurveyPaths = 100_000
	// worstListed paths are printed as commands, and are where a climb starts.
	worstListed = 10
	// surveyBatch bounds the results that are held at once.
	surveyBatch = 250
)

// Survey runs a controller and its rivals, each alone, on random paths.
type Survey struct {
	Paths      int
	Controller string
	Rivals     []string
	// Climb is how many neighbours of the worst paths are tried afterwards.
	Climb int
}

// outcome is how one controller did on one path. Shares are from 0 to 1.
type outcome struct {
	bitsPerSecond, used float64
	// resent leaves out what the path loses of its own.
	resent float64
	queue  time.Duration
}

// trial is a path and its outcomes: the controller's first, then its rivals'.
type trial struct {
	netpath.Case
	genes    netpath.Genes
	seed     uint64 // added to the run's
	outcomes []outcome
}

// ratio is the controller's goodput against its best rival's.
func (t trial) ratio() float64 {
	best := slices.MaxFunc(t.outcomes[1:], func(a, b outcome) int { return cmp.Compare(a.bitsPerSecond, b.bitsPerSecond) })
	return t.outcomes[0].bitsPerSecond / max(best.bitsPerSecond, 1)
}

func byRatio(a, b trial) int { return cmp.Compare(a.ratio(), b.ratio()) }

// Experiment returns the survey as an experiment, or what is wrong with it.
func (s Survey) Experiment() (Experiment, error) {
	switch {
	case s.Paths < 1 || s.Paths > maxSurveyPaths || s.Climb < 0 || s.Climb > maxSurveyPaths:
		return Experiment{}, fmt.Errorf("a survey has 1 to %d paths, and climbs through at most as many", maxSurveyPaths)
	case len(s.Rivals) == 0:
		return Experiment{}, fmt.Errorf("%s needs a rival", s.Controller)
	}
	for _, spec := range s.specs() {
		if _, err := cc.Parse(spec); err != nil {
			return Experiment{}, err
		}
	}
	return Experiment{"survey", "A survey of random paths", s.run}, nil
}

func (s Survey) specs() []string { return append([]string{s.Controller}, s.Rivals...) }

func randomTrial(genes netpath.Genes, seed uint64) trial {
	return trial{Case: genes.Case(netpath.Everywhere), genes: genes, seed: seed}
}

func (s Survey) run(r *Runner, report *Report) error {
	trials := make([]trial, s.Paths)
	for i := range trials {
		trials[i] = randomTrial(netpath.RandomGenes(r.Seed, i), uint64(i))
	}
	if err := runTrials(r, trials, s.specs()); err != nil {
		return err
	}
	report.setup("%d random paths from seed %d, with one flow from connect on each. The ratio is the goodput of %s over that of "+
		"its best rival. \"Used\" is of the most that the path could deliver, and \"resent\" leaves out the path's own loss.",
		s.Paths, r.Seed, s.Controller)
	report.Tables = []Table{s.distribution(trials), ratioCounts(trials), s.listing(trials, r.Seed)}
	slices.SortStableFunc(trials, byRatio)
	report.plot("", ratioChart(trials))
	worst := trials[:min(len(trials), worstListed)]
	report.Tables = append(report.Tables, s.commands("worst", worst, r.Seed))
	if s.Climb == 0 {
		return nil
	}
	err := s.climb(r, worst)
	report.Tables = append(report.Tables, s.commands("climbed", worst, r.Seed))
	return err
}

// climb replaces each path by any neighbour on which the controller does worse.
func (s Survey) climb(r *Runner, worst []trial) error {
	random := rand.New(rand.NewPCG(r.Seed, 0))
	for left := s.Climb; left > 0; left -= len(worst) {
		near := make([]trial, min(left, len(worst)))
		for i := range near {
			genes := worst[i].genes
			for genes.Case(netpath.Everywhere) == worst[i].Case {
				genes[random.IntN(len(genes))] = random.Uint64()
			}
			near[i] = randomTrial(genes, worst[i].seed)
		}
		if err := runTrials(r, near, s.specs()); err != nil {
			return err
		}
		for i, t := range near {
			worst[i] = slices.MinFunc([]trial{worst[i], t}, byRatio)
		}
	}
	slices.SortStableFunc(worst, byRatio)
	return nil
}

// runTrials fills in the outcomes. Each run is the one that its command gives.
func runTrials(r *Runner, trials []trial, specs []string) error {
	for batch := range slices.Chunk(trials, surveyBatch) {
		var scenarios []sim.Scenario
		for _, t := range batch {
			path, err := netpath.Parse(t.Spec, nil)
			if err != nil {
				return err
			}
			for _, spec := range specs {
				s := sim.Over(path, t.Duration, sim.Flow{Controller: controller("%s", spec), PacketBytes: t.PacketBytes, Jitter: hostJitter})
				s.Seed, s.Interval = t.seed, sec
				scenarios = append(scenarios, s)
			}
		}
		results, err := r.Simulate(scenarios...)
		if err != nil {
			return err
		}
		for i, result := range results {
			t, m, out := &batch[i/len(specs)], result.Metrics(0, result.Duration), scenarios[i].Links[0]
			t.outcomes = append(t.outcomes, outcome{
				m.Throughput, m.Throughput / out.Available(t.Duration), max(m.ResentShare()-out.Loss, 0), m.Links[0].MeanWait(),
			})
		}
	}
	return nil
}

func sortedBy(trials []trial, value func(trial) float64) []float64 {
	values := make([]float64, len(trials))
	for i, t := range trials {
		values[i] = value(t)
	}
	slices.Sort(values)
	return values
}

func (s Survey) distribution(trials []trial) Table {
	t := Table{Name: "distribution", Header: []string{"figure", "least", "1%", "10%", "median", "90%", "99%", "most"}}
	add := func(name string, value func(trial) float64) {
		values, row := sortedBy(trials, value), []string{name}
		for _, percent := range []int{0, 1, 10, 50, 90, 99, 100} {
			row = append(row, figure(values[min(len(values)*percent/100, len(values)-1)]))
		}
		t.Rows = append(t.Rows, row)
	}
	add("ratio", trial.ratio)
	for i, spec := range s.specs() {
		add(spec+": used (%)", func(t trial) float64 { return 100 * t.outcomes[i].used })
		add(spec+": resent (%)", func(t trial) float64 { return 100 * t.outcomes[i].resent })
		add(spec+": mean queue (ms)", func(t trial) float64 { return millis(t.outcomes[i].queue) })
	}
	return t
}

func ratioCounts(trials []trial) Table {
	t, ratios := Table{Name: "counts", Header: []string{"ratio at least", "paths", "share (%)"}}, sortedBy(trials, trial.ratio)
	for _, least := range []float64{0.7, 0.9, 1} {
		below, _ := slices.BinarySearch(ratios, least)
		n := len(ratios) - below
		t.Rows = append(t.Rows, []string{figure(least), fmt.Sprint(n), figure(100 * float64(n) / float64(len(ratios)))})
	}
	return t
}

func ratioChart(trials []trial) chart.Chart {
	ratios := chart.Series{Name: "ratio"}
	for i, t := range trials {
		ratios.X, ratios.Y = append(ratios.X, 100*float64(i+1)/float64(len(trials))), append(ratios.Y, min(t.ratio(), 2))
	}
	return chart.Chart{
		Title: "Goodput against the best rival's", Series: []chart.Series{ratios},
		X: chart.Axis{Label: "paths, worst first (%)"}, Y: chart.Axis{Label: "ratio, up to 2", FromZero: true},
	}
}

func (s Survey) command(t trial, seed uint64) string {
	return fmt.Sprintf("xdpudt sim -C %s -t %v --mtu %d --seed %d --path %s", s.Controller, t.Duration, t.PacketBytes, seed+t.seed, t.Spec)
}

func (s Survey) commands(name string, trials []trial, seed uint64) Table {
	table := Table{Name: name, Header: []string{"ratio", name + " paths"}}
	for _, t := range trials {
		table.Rows = append(table.Rows, []string{figure(t.ratio()), s.command(t, seed)})
	}
	return table
}

func (s Survey) listing(trials []trial, seed uint64) Table {
	table := Table{Name: "paths", Long: true, Header: []string{"path", "controller", "goodput_bps", "used", "resent", "queue_ms", "command"}}
	for n, t := range trials {
		for i, spec := range s.specs() {
			o, one := t.outcomes[i], Survey{Controller: spec}
			table.Rows = append(table.Rows, []string{
				fmt.Sprint(n + 1), spec, exact(o.bitsPerSecond), exact(o.used), exact(o.resent), exact(millis(o.queue)), one.command(t, seed),
			})
		}
	}
	return table
}

// namedPaths is an experiment that runs hybrid and its rivals on fixed paths.
func namedPaths(cases []netpath.Case, least float64) func(*Runner, *Report) error {
	return func(r *Runner, report *Report) error {
		specs, trials := []string{"hybrid", "bbr", "cubic"}, make([]trial, len(cases))
		for i, c := range cases {
			c.Duration = pick(r, c.Duration, c.Duration/3)
			trials[i].Case = c
		}
		if err := runTrials(r, trials, specs); err != nil {
			return err
		}
		report.setup("One flow from connect for %s. Each cell has Mbit/s, then %% resent beyond the path's own loss, then the mean queue in ms.",
			timeName(trials[0].Duration))
		table := Table{Name: "paths", Header: append([]string{"path", "--path"}, specs...)}
		for _, t := range trials {
			row := []string{t.Name, t.Spec}
			for _, o := range t.outcomes {
				row = append(row, fmt.Sprintf("%s / %.1f / %.1f", figure(o.bitsPerSecond/sim.Mbps), 100*o.resent, millis(o.queue)))
			}
			table.Rows = append(table.Rows, row)
		}
		report.Tables = []Table{table}
		report.check(atLeast("hybrid over the better rival, on the worst path", slices.MinFunc(trials, byRatio).ratio(), "1", least))
		return nil
	}
}
