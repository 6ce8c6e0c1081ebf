package report

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/xdpudt/xdpudt/capacity"
	"github.com/xdpudt/xdpudt/internal/tool/printable"
	"github.com/xdpudt/xdpudt/internal/tool/study/analysis"
	"github.com/xdpudt/xdpudt/internal/tool/study/effect"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// Errors above these are marked on the page.
const poorError = 0.10

type table struct {
	Caption string
	Columns []string
	Rows    [][]cell
}

// cell is a figure, and the detail that only the page shows.
type cell struct {
	Text, Detail string
	Poor         bool
}

func estimateTable(s *analysis.Study, clock analysis.Clock) table {
	t := table{Caption: fmt.Sprintf("Error of each estimator, %s stamps", s.ClockName(clock)), Columns: []string{"setting"}}
	for _, m := range analysis.Methods {
		t.Columns = append(t.Columns, m.String())
	}
	t.Columns = append(t.Columns, "batches seen")
	for _, setting := range s.Settings {
		view := &setting.Views[clock]
		row := []cell{{Text: setting.Name}}
		for _, m := range analysis.Methods {
			row = append(row, errorCell(s, view, m))
		}
		t.Rows = append(t.Rows, append(row, batchCell(view.Batching())))
	}
	return t
}

func errorCell(s *analysis.Study, view *analysis.View, m analysis.Method) cell {
	runs, r := view.Estimates[m], view.Capacity(m)
	switch {
	case len(runs) == 0:
		return cell{Text: "no stamps"}
	case r.Count == 0:
		return cell{Text: "cannot tell", Detail: string(runs[0].Basis), Poor: true}
	}
	kept, all := 0, 0
	for _, e := range runs {
		kept, all = kept+e.Kept, all+e.Samples
	}
	c := cell{Text: units.FormatRate(r.Median), Detail: fmt.Sprintf("%d of %d gaps", kept, all)}
	if r.Count > 1 {
		c.Detail = fmt.Sprintf("%s to %s\n%s", units.FormatRate(r.Min), units.FormatRate(r.Max), c.Detail)
	} else {
		c.Detail = c.Text + "\n" + c.Detail
	}
	if r.Count < len(runs) {
		c.Detail += fmt.Sprintf("\ncould not tell in %d of %d runs", len(runs)-r.Count, len(runs))
	}
	if e, ok := s.Error(view, m); ok {
		c.Text, c.Poor = FormatError(e), math.Abs(e) > poorError
	}
	return c
}

// FormatError prints a signed fraction as a percentage, or as a factor from 2 on.
func FormatError(fraction float64) string {
	if fraction >= 1 {
		return fmt.Sprintf("%.1f× too high", 1+fraction)
	}
	if math.Abs(fraction) < 0.0005 {
		return "0.0%"
	}
	return fmt.Sprintf("%+.1f%%", 100*fraction)
}

func batchCell(c capacity.Coalescence) cell {
	switch {
	case !c.Detected:
		return cell{Text: "none"}
	case c.Hold == 0:
		return cell{Text: fmt.Sprintf("%d packets", c.BatchPackets)}
	default:
		return cell{Text: fmt.Sprintf("%d packets every %s", c.BatchPackets, units.FormatDuration(c.Hold))}
	}
}

// costTable has no rows if the samples hold no such figures.
func costTable(s *analysis.Study) table {
	t := table{Caption: "Goodput, latency and CPU", Columns: []string{"setting", "goodput", "median round trip", "99th percentile", "CPU, % of a core"}}
	micros := func(v float64) string { return fmt.Sprintf("%.0f us", v) }
	percent := func(v float64) string { return fmt.Sprintf("%.0f", v) }
	loaded := slices.ContainsFunc(s.Settings, func(c *analysis.Setting) bool { return c.BulkBatch().Count > 0 })
	if loaded {
		t.Columns = append(t.Columns, "batches under load")
	}
	for _, c := range s.Settings {
		if c.Goodput().Count+c.RTT().Count+c.CPU().Count == 0 {
			continue
		}
		row := []cell{
			{Text: c.Name},
			rangeCell(c.Goodput(), units.FormatRate), rangeCell(c.RTT(), micros), rangeCell(c.RTTP99(), micros), rangeCell(c.CPU(), percent),
		}
		if batch := c.BulkBatch(); batch.Count > 0 {
			row = append(row, batchCell(capacity.Coalescence{Detected: batch.Median > 1, BatchPackets: int(math.Ceil(batch.Median)), Hold: time.Duration(c.BulkHold().Median)}))
		} else if loaded {
			row = append(row, cell{Text: "-"})
		}
		t.Rows = append(t.Rows, row)
	}
	return t
}

func rangeCell(r analysis.Range, format func(float64) string) cell {
	switch r.Count {
	case 0:
		return cell{Text: "-"}
	case 1:
		return cell{Text: format(r.Median)}
	default:
		return cell{Text: format(r.Median), Detail: format(r.Min) + " to " + format(r.Max)}
	}
}

func effectTable(r *effect.Result) table {
	t := table{Caption: "Convergence and fairness (simulated)", Columns: []string{"estimate ÷ true capacity"}}
	for _, factor := range r.Factors {
		t.Columns = append(t.Columns, fmt.Sprint(factor))
	}
	for _, curve := range r.Curves {
		times, shares := []cell{{Text: curve.Controller + ", time to fill the link"}}, []cell{{Text: curve.Controller + ", share"}}
		for _, p := range curve.Points {
			took := fmt.Sprintf("%.1f s", p.Convergence.Seconds())
			if !p.Converged {
				took = "over " + took
			}
			times, shares = append(times, cell{Text: took}), append(shares, cell{Text: fmt.Sprintf("%.0f%%", 100*p.Share)})
		}
		t.Rows = append(t.Rows, times, shares)
	}
	return t
}

// WriteText writes the study's tables and its recommendation for a terminal.
func WriteText(out io.Writer, s *analysis.Study) error {
	w := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	fmt.Fprintln(w, printable.Line(title(s)))
	if s.Reference > 0 {
		fmt.Fprintf(w, "Capacity: %s (%s)\n", units.FormatRate(s.Reference), printable.Line(s.ReferenceSource))
	}
	if s.Note != "" {
		fmt.Fprintln(w, printable.Line(s.Note))
	}
	for _, clock := range s.Clocks {
		estimateTable(s, clock).writeText(w)
	}
	costTable(s).writeText(w)
	if advice := s.Recommend(); advice.Setting == nil {
		fmt.Fprintf(w, "\nNo setting is recommended. %s\n", advice.Reason)
	} else {
		fmt.Fprintf(w, "\nRecommended: %s\n", printable.Line(advice.Setting.Name))
	}
	return w.Flush()
}

func (t table) writeText(w io.Writer) {
	if len(t.Rows) == 0 {
		return
	}
	fmt.Fprintf(w, "\n%s\n%s\n", printable.Line(t.Caption), strings.Join(t.Columns, "\t"))
	for _, row := range t.Rows {
		var texts []string
		for _, c := range row {
			texts = append(texts, printable.Line(c.Text))
		}
		fmt.Fprintln(w, strings.Join(texts, "\t"))
	}
}
