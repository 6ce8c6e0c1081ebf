package experiment

import (
	"bytes"
	"cmp"
	"encoding/csv"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"text/tabwriter"
)

const textColumns = 100

// verdicts returns the checks as a table, and the reasons that its misses cite.
func (r *Report) verdicts() (t Table, reasons []string) {
	t = Table{Name: "checks", Header: []string{"figure", "expected", "accepted", "ours", "verdict"}}
	for _, c := range r.Checks {
		verdict := "ok"
		if !c.Agrees() {
			reason := cmp.Or(c.Reason, "No reason is on record.")
			if !slices.Contains(reasons, reason) {
				reasons = append(reasons, reason)
			}
			verdict = fmt.Sprintf("MISS (%d)", 1+slices.Index(reasons, reason))
		}
		t.Rows = append(t.Rows, []string{c.What, c.Expected, c.tolerance(), figure(c.Measured), verdict})
	}
	if slices.ContainsFunc(papers, func(e Experiment) bool { return e.Name == r.Name }) {
		t.Header[1] = "published"
	}
	if r.Beside != nil {
		t.Header = append(t.Header, r.Beside.Title)
		for i, c := range r.Checks {
			t.Rows[i] = append(t.Rows[i], r.Beside.figureOf(c.What))
		}
	}
	return t, reasons
}

// figureOf returns what a check measured, or nothing if there is no such check.
func (r *Report) figureOf(what string) string {
	i := slices.IndexFunc(r.Checks, func(c Check) bool { return c.What == what })
	if i < 0 {
		return ""
	}
	return figure(r.Checks[i].Measured)
}

func (r *Report) tables() []Table {
	if checks, _ := r.verdicts(); len(checks.Rows) > 0 {
		return append(slices.Clip(r.Tables), checks)
	}
	return r.Tables
}

// WriteText prints the report for a terminal.
func (r *Report) WriteText(w io.Writer) error {
	var b bytes.Buffer
	fmt.Fprintf(&b, "%s [%s, simulated]\n%s\n", r.Title, r.Name, wrap(r.Setup))
	for _, t := range r.tables() {
		if t.Long {
			continue
		}
		columns := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
		for _, row := range append([][]string{t.Header}, t.Rows...) {
			fmt.Fprint(columns, "\n  ", strings.Join(row, "\t"))
		}
		fmt.Fprintln(columns)
		columns.Flush()
	}
	_, reasons := r.verdicts()
	for i, reason := range reasons {
		fmt.Fprintf(&b, "\n%s\n", wrap(fmt.Sprintf("(%d) %s", i+1, reason)))
	}
	b.WriteByte('\n')
	_, err := b.WriteTo(w)
	return err
}

func wrap(text string) string {
	var b strings.Builder
	column := 0
	for _, word := range strings.Fields(text) {
		switch {
		case column == 0:
		case column+len(word) >= textColumns:
			b.WriteByte('\n')
			column = 0
		default:
			b.WriteByte(' ')
		}
		b.WriteString(word)
		column += len(word) + 1
	}
	return b.String()
}

// WriteMarkdown prints the report as a section that shows the plots which Save
// has put in dir.
func (r *Report) WriteMarkdown(w io.Writer, dir, plotFormat string) error {
	var b bytes.Buffer
	fmt.Fprintf(&b, "### %s\n\n`%s`: %s\n\n", r.Title, r.Name, r.Setup)
	for _, t := range r.tables() {
		if t.Long {
			continue
		}
		rule := slices.Repeat([]string{"---"}, len(t.Header))
		for _, row := range append([][]string{t.Header, rule}, t.Rows...) {
			fmt.Fprintf(&b, "| %s |\n", strings.Join(row, " | "))
		}
		b.WriteByte('\n')
	}
	_, reasons := r.verdicts()
	for i, reason := range reasons {
		fmt.Fprintf(&b, "(%d) %s\n\n", i+1, reason)
	}
	for _, p := range r.Plots {
		if dir != "" {
			fmt.Fprintf(&b, "![%s](%s)\n\n", p.Title, filepath.ToSlash(r.path(dir, p.Name, plotFormat)))
		}
	}
	_, err := b.WriteTo(w)
	return err
}

func (r *Report) path(dir, name, extension string) string {
	return filepath.Join(dir, strings.TrimSuffix(r.Name+"-"+name, "-")+"."+extension)
}

// Save writes each table as CSV, and each plot as "svg" or "png" with its data
// as CSV, into an existing directory.
func (r *Report) Save(dir, plotFormat string) error {
	tables := slices.Clone(r.tables())
	for _, p := range r.Plots {
		if err := p.Save(r.path(dir, p.Name, plotFormat)); err != nil {
			return err
		}
		tables = append(tables, p.table())
	}
	for _, t := range tables {
		var b bytes.Buffer
		if err := csv.NewWriter(&b).WriteAll(append([][]string{t.Header}, t.Rows...)); err != nil {
			return err
		}
		if err := os.WriteFile(r.path(dir, t.Name, "csv"), b.Bytes(), 0o666); err != nil {
			return err
		}
	}
	return nil
}

func (p Plot) table() Table {
	t := Table{Name: p.Name, Header: []string{"series", p.X.Label, p.Y.Label}}
	for i, s := range p.Series {
		for k, y := range s.Y {
			x := exact(float64(k))
			if s.X != nil {
				x = exact(s.X[k])
			} else if k < len(p.Categories) {
				x = p.Categories[k]
			}
			t.Rows = append(t.Rows, []string{cmp.Or(s.Name, fmt.Sprint(i+1)), x, exact(y)})
		}
	}
	return t
}

func exact(v float64) string { return fmt.Sprintf("%.9g", v) }
