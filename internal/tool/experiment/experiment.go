// Package experiment holds the simulations that xdpudt sim runs, and writes
// their reports.
package experiment

import (
	"fmt"
	"slices"
	"strings"

	"github.com/xdpudt/xdpudt/internal/lab/netpath"
)

// Experiment is a set of simulations and what to make of them.
type Experiment struct {
	Name, Title string
	// Run describes its scenarios to r, and gives its findings to report.
	Run func(r *Runner, report *Report) error
}

// PapersName selects every experiment that repeats a published one.
const PapersName = "papers"

var papers = []Experiment{
	{"daimd-ramp", "DAIMD: from 0 to 90% of any capacity", daimdRamp},
	{"daimd-staggered", "DAIMD: four staggered flows (table 1)", bothRules(daimdStaggered)},
	{"daimd-narrow", "DAIMD: sharing with a flow on a narrower path (table 2)", bothRules(daimdNarrow)},
	{"daimd-rtt-mix", "DAIMD: five flows of different RTT (figure 10)", bothRules(daimdRTTMix)},
	{"daimd-parking-lot", "DAIMD: several bottlenecks (table 3)", bothRules(daimdParkingLot)},
	{"daimd-delay", "DAIMD and TCP: ten flows as the RTT grows (tables 4 and 5)", bothRules(daimdDelay)},
	{"daimd-tcp", "DAIMD: against one TCP flow (figure 14)", bothRules(daimdTCP)},
	{"daimd-misjudged", "DAIMD: one flow misjudges the capacity (section VII)", bothRules(daimdMisjudged)},
	{"aiad-estimate", "AIAD: the two rate estimators (figure 2)", aiadEstimate},
	{"aiad-fairness", "AIAD: fairness as flows grow (figure 3)", aiadFairness},
	{"sabul-lemmas", "SABUL: oscillation, lock and excess loss (lemmas 3, 6, 7)", sabulLemmas},
	{"sabul-fairness", "SABUL: two flows (lemma 8, table I)", sabulFairness},
	{"aimd-red", "AIMD: 100 flows through RED (figures 6, 7 and 11)", aimdRED},
	{"aimd-shares", "AIMD: friendly and weighted shares (equations 11, 12)", aimdShares},
	{"mraimd-doubling", "MR-AIMD: doubling a window of 20 (figure 7)", mraimdDoubling},
	{"mraimd-congested", "MR-AIMD: retransmissions under contention (figure 4)", mraimdCongested},
	{"mraimd-lossy", "MR-AIMD: goodput under random loss (table 2, figure 5)", mraimdLossy},
}

// own are the experiments that repeat no paper.
var own = []Experiment{
	{"hybrid-lossy", "Hybrid: a long path with random loss", hybridLossy},
	{"hybrid-feedback", "Hybrid: a wrong capacity estimate, and a plain receiver", hybridFeedback},
	{"hybrid-hosts", "Hybrid: hosts and wires that stall", hybridHosts},
	{"hybrid-fairness", "Hybrid: flows that start apart, or lie apart", hybridFairness},
	{"hybrid-neighbour", "Hybrid: a deep queue, alone and beside TCP", hybridNeighbour},
	{"hybrid-crowd", "Hybrid: crowds", hybridCrowd},
	{"hybrid-awkward", "Hybrid: paths with jitter and reordering", namedPaths(netpath.Awkward(), 0.95)},
	{"hybrid-pantheon", "Pantheon's 18 emulated scenarios", namedPaths(netpath.Pantheon(), 0.7)},
	{"hybrid-sweep", "Hybrid: rates, round trips, queues and loss", hybridSweep},
}

// All lists the named experiments.
func All() []Experiment { return slices.Concat(papers, own) }

// Names lists PapersName and the experiments' names.
func Names() []string {
	names := []string{PapersName}
	for _, e := range All() {
		names = append(names, e.Name)
	}
	return names
}

// Select returns the experiments that names stand for, each once. A name is an
// experiment's, the part of some before a hyphen, or PapersName.
func Select(names ...string) ([]Experiment, error) {
	var chosen []Experiment
	for _, name := range names {
		matches := slices.DeleteFunc(All(), func(e Experiment) bool {
			return e.Name != name && !strings.HasPrefix(e.Name, name+"-")
		})
		if name == PapersName {
			matches = papers
		}
		if len(matches) == 0 {
			return nil, fmt.Errorf("unknown experiment %q: choose from %s", name, strings.Join(Names(), ", "))
		}
		for _, m := range matches {
			if !slices.ContainsFunc(chosen, func(e Experiment) bool { return e.Name == m.Name }) {
				chosen = append(chosen, m)
			}
		}
	}
	return chosen, nil
}
