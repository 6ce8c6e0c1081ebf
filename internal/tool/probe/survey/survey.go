package survey

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"text/tabwriter"

	"github.com/xdpudt/xdpudt/internal/lab/netpath"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// Survey is a number of random paths, and the way to probe one.
type Survey struct {
	Seed   uint64
	Paths  int
	Bounds netpath.Bounds
	// Load is that of each Trial.
	Load bool
	// Probe is Simulate or Emulate. Workers of it run at once.
	Probe   func(context.Context, Trial) (Outcome, error)
	Workers int
	// Progress, if not nil, sees each outcome as it comes, from any goroutine.
	Progress func(Outcome)
}

// Run returns the outcomes in the order of their paths.
func (s Survey) Run(ctx context.Context) ([]Outcome, error) {
	outcomes := make([]Outcome, s.Paths)
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var taken atomic.Int64
	var workers sync.WaitGroup
	for range s.Workers {
		workers.Go(func() {
			for n := int(taken.Add(1)) - 1; n < s.Paths && ctx.Err() == nil; n = int(taken.Add(1)) - 1 {
				t, err := Draw(s.Seed, n, s.Bounds)
				if err == nil {
					t.Load = s.Load
					outcomes[n], err = s.Probe(ctx, t)
				}
				if err != nil {
					fail(fmt.Errorf("path %d: %w", n, err))
				} else if s.Progress != nil {
					s.Progress(outcomes[n])
				}
			}
		})
	}
	workers.Wait()
	return outcomes, context.Cause(ctx)
}

// Tally sums up outcomes.
type Tally struct {
	// Of Paths, Figures got a capacity, and Covered of those had the truth in range.
	Paths, Figures, Covered int
	// The errors are absolute shares. The worst also covers a policer's rate that came without a capacity.
	MedianError, WorstError float64
	// MedianWidth is the range over the figure.
	MedianWidth float64
}

// Count tallies the outcomes that keep accepts.
func Count(outcomes []Outcome, keep func(Outcome) bool) (t Tally) {
	var errs, widths []float64
	for _, o := range outcomes {
		if !keep(o) {
			continue
		}
		t.Paths, t.WorstError = t.Paths+1, max(t.WorstError, math.Abs(o.Error))
		if r := o.Result; o.Figure() {
			t.Figures++
			errs, widths = append(errs, math.Abs(o.Error)), append(widths, (*r.High-*r.Low) / *r.Capacity)
			if o.Covered {
				t.Covered++
			}
		}
	}
	t.MedianError, t.MedianWidth = median(errs), median(widths)
	return t
}

func median(values []float64) float64 {
	if len(values) == 0 {
		return 0
	}
	return slices.Sorted(slices.Values(values))[len(values)/2]
}

var kinds = []struct {
	name string
	has  func(Outcome) bool
}{
	{"all", func(Outcome) bool { return true }},
	{"slots", func(o Outcome) bool { return o.Path.Out.Slot > 0 }},
	{"cross traffic", func(o Outcome) bool { return o.CrossShare > 0 }},
	{"cross traffic and coalescing", func(o Outcome) bool { return o.CrossShare > 0 && o.Hold > 0 }},
	{"changing rate", func(o Outcome) bool { return len(o.Path.Out.Changes) > 0 }},
	{"policer", Outcome.Policed},
}

// Write prints the tallies of one or more outcomes, and the worst of them.
func Write(w io.Writer, outcomes []Outcome, worst int) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "Paths\tNumber\tWith a figure\tTruth in range\tMedian range\tMedian error\tWorst error")
	for _, kind := range kinds {
		t := Count(outcomes, kind.has)
		if t.Paths == 0 {
			continue
		}
		fmt.Fprintf(table, "%s\t%d\t%s\t%s\t%.1f%%\t%.1f%%\t%.1f%%\n", kind.name, t.Paths,
			share(t.Figures, t.Paths), share(t.Covered, t.Figures), 100*t.MedianWidth, 100*t.MedianError, 100*t.WorstError)
	}
	if err := table.Flush(); err != nil {
		return err
	}
	fmt.Fprintf(w, "\nWhere the rate changes, any that it had during the probe counts as true. The range holds its mean, too, for %d of all %d figures.\n",
		Count(outcomes, func(o Outcome) bool { return o.CoversMean }).Figures, Count(outcomes, Outcome.Figure).Figures)
	if !outcomes[0].live {
		if outcomes[0].Load {
			writePolicers(w, outcomes)
		} else {
			writeWarnings(w, outcomes)
		}
		writeCost(w, outcomes)
	}
	fmt.Fprintln(w, "\nFurthest off:")
	byError := slices.SortedStableFunc(slices.Values(outcomes), func(a, b Outcome) int { return cmp.Compare(math.Abs(b.Error), math.Abs(a.Error)) })
	for _, o := range byError[:min(worst, len(byError))] {
		if _, err := fmt.Fprintln(w, o); err != nil {
			return err
		}
	}
	return nil
}

func share(part, whole int) string {
	if whole == 0 {
		return "-"
	}
	return fmt.Sprintf("%d (%.1f%%)", part, 100*float64(part)/float64(whole))
}

func writePolicers(w io.Writer, outcomes []Outcome) {
	var policed, found, buckets, imagined int
	for _, o := range outcomes {
		p, bucket := o.Result.Policer, float64(o.Path.Out.Policer.BucketBytes)
		if o.Policed() {
			policed++
		}
		switch {
		case p == nil:
		case !o.Policed():
			imagined++
		case p.BucketLow <= bucket && bucket <= p.BucketHigh:
			found, buckets = found+1, buckets+1
		default:
			found++
		}
	}
	fmt.Fprintf(w, "Policers: %d of %d found, %d with the bucket in range; %d named where there is none.\n", found, policed, buckets, imagined)
}

func writeWarnings(w io.Writer, outcomes []Outcome) {
	figures := func(keep func(Outcome) bool) int { return Count(outcomes, keep).Figures }
	fmt.Fprintf(w, "Of %d figures with a warning, %d are off by over %.0f%%. Of %d without, %d are: %d behind a policer, and %d others.\n",
		figures(Outcome.Warned), figures(func(o Outcome) bool { return o.Warned() && o.Wrong() }), 100*wrongBeyond,
		figures(func(o Outcome) bool { return !o.Warned() }), figures(Outcome.Misleads),
		figures(func(o Outcome) bool { return o.Misleads() && o.Policed() }), figures(func(o Outcome) bool { return o.Misleads() && !o.Policed() }))
}

func writeCost(w io.Writer, outcomes []Outcome) {
	times, linkTimes, failed := []float64{0}, []float64{0}, 0
	for _, o := range outcomes {
		times, linkTimes = append(times, o.Result.Seconds), append(linkTimes, 8*float64(o.Result.Bytes)/o.Path.Out.BitsPerSecond)
		if o.Failure != nil {
			failed++
		}
	}
	fmt.Fprintf(w, "A probe took %.1f s (at most %.1f), and sent %.1f s of the link's rate (at most %.1f). %d failed.\n",
		median(times), slices.Max(times), median(linkTimes), slices.Max(linkTimes), failed)
}

// String gives the path's number, the result beside the truth, and the path.
func (o Outcome) String() string {
	r := o.Result
	said := "cannot tell: " + string(r.Basis)
	if o.Failure != nil {
		said = "failed: " + o.Failure.Error()
	} else if o.Figure() {
		said = r.String()
	}
	if r.Policer != nil {
		said += ", policed to " + r.Policer.String()
	}
	if !o.Covered {
		said += ", which misses"
	}
	if o.Warned() {
		said += ", with a warning"
	}
	return fmt.Sprintf("%4d  %+.1f%%  %s; truth %s; %.1f s\n      %v", o.Number, 100*o.Error, said, units.FormatRate(o.Truth), r.Seconds, o.Trial)
}
