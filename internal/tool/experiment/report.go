package experiment

import (
	"fmt"
	"math"
	"strconv"

	"github.com/xdpudt/xdpudt/internal/tool/chart"
)

// Report is what one experiment found.
type Report struct {
	Name, Title string
	// Setup says what was simulated, and what was assumed.
	Setup  string
	Checks []Check
	Tables []Table
	Plots  []Plot
	// Beside, if not nil, is a variant of the experiment. Its figures are shown
	// next to the checks of the same name, under its Title, and are not judged.
	Beside *Report
}

// Table is printed, unless it is Long, and saved as CSV.
type Table struct {
	// Name is added to the report's to name the file.
	Name   string
	Header []string
	Rows   [][]string
	Long   bool
}

// Plot is a chart. Its Name, which may be empty, is added to the report's to
// name the file.
type Plot struct {
	Name string
	chart.Chart
}

// Check sets a measured figure beside the expected one.
type Check struct {
	// What names the figure and its unit.
	What, Expected string
	Measured       float64
	// Least and Most bound what counts as agreement.
	Least, Most float64
	// Reason explains a miss. It is shown only with one.
	Reason string
}

// Agrees reports whether the measured figure is within the tolerance.
func (c Check) Agrees() bool { return c.Measured >= c.Least && c.Measured <= c.Most }

func (c Check) tolerance() string {
	switch {
	case c.Least == c.Most:
		return figure(c.Least)
	case math.IsInf(c.Most, 1):
		return "≥ " + figure(c.Least)
	case math.IsInf(c.Least, -1):
		return "≤ " + figure(c.Most)
	}
	return figure(c.Least) + " to " + figure(c.Most)
}

func (c Check) because(reason string) Check {
	c.Reason = reason
	return c
}

// becauseIf gives the reason only to the cases that it covers.
func (c Check) becauseIf(covered bool, reason string) Check {
	if !covered {
		return c
	}
	return c.because(reason)
}

// near expects published, give or take a share of it.
func near(what string, measured, published, share float64) Check {
	return between(what, measured, figure(published), published*(1-share), published*(1+share))
}

func between(what string, measured float64, expected string, least, most float64) Check {
	return Check{What: what, Expected: expected, Measured: measured, Least: least, Most: most}
}

func atLeast(what string, measured float64, expected string, least float64) Check {
	return between(what, measured, expected, least, math.Inf(1))
}

func atMost(what string, measured float64, expected string, most float64) Check {
	return between(what, measured, expected, math.Inf(-1), most)
}

// Agreed counts the checks that agree.
func (r *Report) Agreed() (n int) {
	for _, c := range r.Checks {
		if c.Agrees() {
			n++
		}
	}
	return n
}

func (r *Report) check(checks ...Check) { r.Checks = append(r.Checks, checks...) }

func (r *Report) setup(format string, args ...any) { r.Setup = fmt.Sprintf(format, args...) }

func (r *Report) plot(name string, c chart.Chart) {
	c.Origin = chart.Simulated
	r.Plots = append(r.Plots, Plot{name, c})
}

// figure prints v to three digits, or as a whole number if it is larger.
func figure(v float64) string {
	if math.IsNaN(v) {
		return "none"
	}
	if math.Abs(v) < 1000 {
		v, _ = strconv.ParseFloat(strconv.FormatFloat(v, 'g', 3, 64), 64)
		return strconv.FormatFloat(v, 'f', -1, 64)
	}
	return strconv.FormatFloat(v, 'f', 0, 64)
}
