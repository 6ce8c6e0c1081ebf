//go:build linux

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

// mode is one experiment.
type mode struct {
	name, about string
	duration    time.Duration
	contenders  []contender
	// tables has one entry for each condition that the experiment runs under.
	tables func(settings) []table
}

// table says how to measure a contender, and how to show the result.
type table struct {
	title   string
	columns []column
	// baselines each add a column: the first figure over that contender's.
	baselines []string
	// summed tables end with the spread of their ratios.
	summed bool
	// measure returns a figure for each column, NaN where there is none.
	measure func(context.Context, contender, time.Duration) ([]float64, error)
}

type column struct {
	heading  string
	decimals int
}

// results[contender][round][column]. A failed run is nil.
type results [][][]float64

func (m mode) contenderNames() []string {
	var names []string
	for _, c := range m.contenders {
		names = append(names, c.name)
	}
	return names
}

func (m mode) run(ctx context.Context, s settings) error {
	s.duration = cmp.Or(s.duration, m.duration)
	var errs []error
	var worst summary
	for _, t := range m.tables(s) {
		figures, err := m.collect(ctx, s, t)
		errs = append(errs, err)
		fmt.Fprintf(s.out, "### %s\n\nMedians of %d × %v.\n\n%s\n", t.title, s.rounds, s.duration, m.format(t, figures))
		if t.summed {
			worst.add(m, t, figures)
		}
	}
	fmt.Fprint(s.out, worst.format())
	return errors.Join(errs...)
}

// collect runs the rounds, every other one backwards. A failure spoils only its own run.
func (m mode) collect(ctx context.Context, s settings, t table) (results, error) {
	figures := make(results, len(m.contenders))
	var errs []error
	for round := range s.rounds {
		for i := range m.contenders {
			if round%2 == 1 {
				i = len(m.contenders) - 1 - i
			}
			c := m.contenders[i]
			bounded, cancel := context.WithTimeout(ctx, s.duration+time.Minute)
			got, err := t.measure(bounded, c, s.duration)
			cancel()
			if err != nil {
				got, errs = nil, append(errs, fmt.Errorf("%s, %s: %w", m.name, c.name, err))
				fmt.Fprintln(s.log, errs[len(errs)-1])
			} else {
				fmt.Fprintf(s.log, "%s %d/%d %-14s %.4g\n", m.name, round+1, s.rounds, c.name, got)
			}
			figures[i] = append(figures[i], got)
		}
	}
	return figures, errors.Join(errs...)
}

func (m mode) format(t table, figures results) string {
	headings := []string{"", t.columns[0].heading, "range"}
	for _, col := range t.columns[1:] {
		headings = append(headings, col.heading)
	}
	var baselines []int
	for _, name := range t.baselines {
		if i := slices.Index(m.contenderNames(), name); i >= 0 {
			baselines, headings = append(baselines, i), append(headings, "× "+name)
		}
	}
	text := row(headings) + "|---" + strings.Repeat("|--:", len(headings)-1) + "|\n"
	for i, c := range m.contenders {
		cells := t.cells(figures[i])
		for _, base := range baselines {
			cells = append(cells, number(quantile(ratios(figures[i], figures[base]), 0.5), 2))
		}
		text += row(append([]string{c.title}, cells...))
	}
	return text
}

func (t table) cells(rounds [][]float64) []string {
	var cells []string
	for i, col := range t.columns {
		var values []float64
		for _, figures := range rounds {
			if figures != nil {
				values = append(values, figures[i])
			}
		}
		cells = append(cells, number(quantile(values, 0.5), col.decimals))
		if i > 0 {
			continue
		}
		spread := number(quantile(values, 0), col.decimals) + " to " + number(quantile(values, 1), col.decimals)
		if failed := len(rounds) - len(values); failed > 0 {
			spread += fmt.Sprintf(" (%d failed)", failed)
		}
		cells = append(cells, spread)
	}
	return cells
}

// ratios compares first figures round by round, which cancels slow drift.
func ratios(of, to [][]float64) []float64 {
	var list []float64
	for round := range of {
		if of[round] != nil && to[round] != nil {
			list = append(list, of[round][0]/to[round][0])
		}
	}
	return list
}

// quantile interpolates, so that the median of two values is their mean. It
// sorts values.
func quantile[T float64 | time.Duration](values []T, p float64) float64 {
	if len(values) == 0 {
		return math.NaN()
	}
	slices.Sort(values)
	at := p * float64(len(values)-1)
	low, high := float64(values[int(at)]), float64(values[int(math.Ceil(at))])
	return low + (high-low)*(at-math.Floor(at))
}

func number(v float64, decimals int) string {
	if math.IsNaN(v) {
		return "–"
	}
	return strconv.FormatFloat(v, 'f', decimals, 64)
}

func row(cells []string) string { return "| " + strings.Join(cells, " | ") + " |\n" }
