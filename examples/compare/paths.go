//go:build linux

package main

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/netpath"
	"github.com/xdpudt/xdpudt/internal/lab/sim"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
)

// randomCases stays within what the wire carries on time beside two senders.
func randomCases(seed uint64, n int, d time.Duration) (cases []netpath.Case) {
	bounds := netpath.Bounds{
		LeastRate: 2e6, MostRate: 600e6, LeastRTT: time.Millisecond, MostRTT: 300 * time.Millisecond,
		Duration: cmp.Or(d, 10*time.Second),
	}
	for i := range n {
		cases = append(cases, netpath.RandomGenes(seed, i).Case(bounds))
	}
	return cases
}

func pathTables(s settings) []table {
	cases := s.cases
	if cases == nil {
		cases = netpath.Awkward()
	}
	var tables []table
	for _, path := range cases {
		runs := make(map[string]uint64)
		tables = append(tables, table{
			title:     "From the first byte on " + path.Spec,
			columns:   append([]column{{"Mbit/s", 1}, {"resent %", 2}}, wireColumns...),
			baselines: []string{"bbr", "sim"},
			summed:    true,
			measure: func(ctx context.Context, c contender, d time.Duration) ([]float64, error) {
				parsed, err := netpath.Parse(path.Spec, nil)
				if err != nil {
					return nil, err
				}
				wire := netlab.WireConfig{Path: &parsed, Seed: runs[c.name]} // each round has its own faults, the same for all
				if runs[c.name]++; c.name == simulated.name {
					return simulate(ctx, wire, c, d)
				}
				return wan(ctx, wire, c, d)
			},
		})
	}
	return tables
}

// simulate gives wan's figures from the simulator.
func simulate(ctx context.Context, wire netlab.WireConfig, c contender, d time.Duration) ([]float64, error) {
	controller, err := cc.Parse(c.Controller)
	if err != nil {
		return nil, err
	}
	// The handshake takes two round trips, and the first byte half of one more.
	start := 2 * wire.Path.RTT()
	firstByte := start + wire.Path.Out.Delay
	s := sim.Over(*wire.Path, firstByte+d, sim.Flow{Controller: controller, Start: start, Jitter: 20 * time.Microsecond})
	s.Seed, s.Interval = wire.Seed, 10*time.Millisecond
	r, err := sim.Run(ctx, s)
	if err != nil {
		return nil, err
	}
	m := r.Metrics(firstByte, r.Duration)
	payloadShare := 1 - float64(engine.MSSOverhead)/sim.DefaultPacketBytes
	return []float64{m.Throughput * payloadShare / 1e6, 100 * m.ResentShare(), m.Links[0].MeanWait().Seconds() * 1e3, math.NaN(), math.NaN()}, nil
}

// summary gathers each contender's ratios to the baselines over many tables.
type summary []series

type series struct {
	name   string
	ratios []float64
}

func (s *summary) add(m mode, t table, figures results) {
	for _, baseline := range t.baselines {
		base := slices.Index(m.contenderNames(), baseline)
		for i, c := range m.contenders {
			if base < 0 || slices.Contains(t.baselines, c.name) {
				continue
			}
			name := c.title + " × " + baseline
			k := slices.IndexFunc(*s, func(o series) bool { return o.name == name })
			if k < 0 {
				k, *s = len(*s), append(*s, series{name: name})
			}
			if ratio := quantile(ratios(figures[i], figures[base]), 0.5); !math.IsNaN(ratio) {
				(*s)[k].ratios = append((*s)[k].ratios, ratio)
			}
		}
	}
}

func (s summary) format() string {
	if len(s) == 0 {
		return ""
	}
	text := "### Over all paths\n\n" + row([]string{"", "paths", "least", "10%", "median", "90%", "most"}) + "|---|--:|--:|--:|--:|--:|--:|\n"
	for _, o := range s {
		cells := []string{o.name, fmt.Sprint(len(o.ratios))}
		for _, p := range []float64{0, 0.1, 0.5, 0.9, 1} {
			cells = append(cells, number(quantile(o.ratios, p), 2))
		}
		text += row(cells)
	}
	return text + "\n"
}
