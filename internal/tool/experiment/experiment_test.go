package experiment

import (
	"context"
	"encoding/csv"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/sim"
)

func reportOf(t *testing.T, e Experiment) (report *Report) {
	t.Helper()
	err := Run(t.Context(), []Experiment{e}, Options{Seed: 1, Quick: true}, func(r *Report) error {
		report = r
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return report
}

// Only the cases that are known to miss carry a reason, so all others must agree.
func TestPapers(t *testing.T) {
	cheap := []string{"daimd-ramp", "aiad-estimate", "mraimd-doubling"}
	for _, e := range papers {
		t.Run(e.Name, func(t *testing.T) {
			if testing.Short() && !slices.Contains(cheap, e.Name) {
				t.Skip("too slow for -short")
			}
			report := reportOf(t, e)
			if report.Agreed() == 0 || len(report.Plots) == 0 {
				t.Errorf("%d figures agree, and there are %d plots", report.Agreed(), len(report.Plots))
			}
			for _, c := range report.Checks {
				if !c.Agrees() && c.Reason == "" {
					t.Errorf("%s = %s, want %s", c.What, figure(c.Measured), c.tolerance())
				}
			}
		})
	}
}

func TestMaxMinShares(t *testing.T) {
	got := maxMinShares([]float64{100, 60, 10, 100}, [][]int{{0}, {0, 1}, {1}, {0, 1, 2}, {2, 3}, {3}})
	if want := []float64{67.5, 27.5, 27.5, 5, 5, 95}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestSelect(t *testing.T) {
	chosen, err := Select("sabul", "sabul-lemmas")
	if err != nil || len(chosen) != 2 {
		t.Errorf("got %d experiments, %v", len(chosen), err)
	}
	if _, err := Select("sab"); err == nil || !strings.Contains(err.Error(), "papers, daimd-ramp") {
		t.Errorf("got %v", err)
	}
}

func TestMissesCiteTheirReasons(t *testing.T) {
	r := Report{Name: "x", Checks: []Check{
		near("close", 104, 100, 0.05).because("unseen"), near("far", 106, 100, 0.05).because("the cause"), atLeast("low", 1, "2", 2),
	}}
	var out strings.Builder
	if err := r.WriteMarkdown(&out, "", "svg"); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"| close | 100 | 95 to 105 | 104 | ok |", "| 106 | MISS (1) |", "(1) the cause", "(2) No reason"} {
		if !strings.Contains(out.String(), want) || strings.Contains(out.String(), "unseen") {
			t.Errorf("want %q in\n%s", want, &out)
		}
	}
}

func TestBothRulesAreShownAndThePapersIsJudged(t *testing.T) {
	r := reportOf(t, Experiment{Run: bothRules(func(_ *Runner, report *Report, rule daimdRule) error {
		if rule == paperRule {
			report.check(near("alone", 5, 5, 0), near("cuts", 1, 1, 0))
		} else {
			report.check(near("cuts", 5, 1, 0))
		}
		return nil
	})})
	var out strings.Builder
	if err := r.WriteMarkdown(&out, "", "svg"); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"| verdict | UDT 4 |", "| alone | 5 | 5 | 5 | ok |  |", "| cuts | 1 | 1 | 1 | ok | 5 |"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("want %q in\n%s", want, &out)
		}
	}
}

func twoFixedFlows(t *testing.T) Experiment {
	t.Helper()
	e, err := Custom{
		Link: sim.Link{BitsPerSecond: 100 * sim.Mbps}, Hops: 2, Flow: sim.Flow{PacketBytes: 1500},
		Controllers: []string{"fixed:rate=12M", "fixed:rate=36M"}, RTTs: []time.Duration{10 * ms},
		Stagger: sec, Omit: sec, Duration: 4 * sec, Interval: 100 * ms,
	}.Experiment()
	if err != nil {
		t.Fatal(err)
	}
	return e
}

func TestCustomRunIsSaved(t *testing.T) {
	dir := t.TempDir()
	if err := reportOf(t, twoFixedFlows(t)).Save(dir, "svg"); err != nil {
		t.Fatal(err)
	}
	read := func(name string) string {
		data, err := os.ReadFile(filepath.Join(dir, name))
		if err != nil {
			t.Fatal(err)
		}
		return string(data)
	}
	if summary := read("custom-summary.csv"); !strings.Contains(summary, "\n48,0.8,") {
		t.Errorf("want 48 Mbit/s and Jain 0.8 in\n%s", summary)
	}
	if rows, err := csv.NewReader(strings.NewReader(read("custom-samples.csv"))).ReadAll(); err != nil || len(rows) != 1+2*40 {
		t.Errorf("%d rows of samples, %v", len(rows), err)
	}
	if !strings.Contains(read("custom-throughput.svg"), ">simulated<") {
		t.Error("the plot is not labelled")
	}
}

func TestRunStopsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := Run(ctx, papers, Options{}, func(*Report) error { return nil }); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
