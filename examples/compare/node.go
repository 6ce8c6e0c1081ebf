//go:build linux

package main

import (
	"context"
	"fmt"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/libudt"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// The modes of this file are a storage node's traffic.

const manyConns = 64

var (
	goTCP = contender{name: "tcp", title: "Go TCP", setup: setup{Transport: overTCP}}
	// nodes dial each connection from a port of its own, as TCP does.
	nodes = []contender{goTCP, xdp, udp}
	// allNodes also dial from the port that they listen on.
	allNodes = []contender{
		goTCP,
		xdp,
		{name: "xdp-port", title: "xdpudt, AF_XDP, from one port", setup: setup{Transport: overXDP, OnePort: true}},
		udp,
		{name: "udp-port", title: "xdpudt, kernel UDP, from one port", setup: setup{Transport: overUDP, OnePort: true}},
	}

	rateColumns = []column{{"thousands a second", 1}, {"p50 µs", 0}, {"p99 µs", 0}}
	timeColumns = []column{{"p50 µs", 0}, {"p99 µs", 0}}
)

var nodeModes = []mode{
	{"requests", "64 connections that each wait for an answer", 2 * time.Second, allNodes, sized([]int64{128, 1 << 10, 4 << 10, 64 << 10}, requestTable)},
	{"fetch", "dial, fetch an object and close", time.Second, allNodes, sized([]int64{4 << 10, 1e6}, fetchTable)},
	{"far-fetch", "the same for 4 KiB at 50 ms", 2 * time.Second, nodes, one(table{
		title:     "Dial and fetch 4 KiB, on an emulated wire of 1 Gbit/s and 50 ms",
		columns:   timeColumns,
		baselines: []string{"tcp"},
		measure:   farFetch,
	})},
	{"heartbeat", "a small request beside downloads", 5 * time.Second, nodes, func(settings) []table {
		return []table{heartbeatTable(1), heartbeatTable(8)}
	}},
	{"tls", "one connection under crypto/tls", 2 * time.Second, nodes, one(table{
		title:     "One connection under crypto/tls, on veth",
		columns:   []column{{"Gbit/s", 2}, {"× the same link without", 2}},
		baselines: []string{"tcp"},
		measure:   secured,
	})},
	{"computing", "one connection in a process that has other work for all its time", 3 * time.Second, []contender{goTCP, quicGo, xdp, udp}, func(settings) (tables []table) {
		for _, bitsPerSecond := range []float64{100e6, 1e9, 0} {
			tables = append(tables, computingTable(bitsPerSecond))
		}
		return tables
	}},
	{"grpc", "unary calls from 64 callers on 8 connections", 2 * time.Second, nodes, sized([]int64{1 << 10}, func(bytes int64) table {
		return rateTable(fmt.Sprintf("gRPC unary calls with answers of %d bytes, on veth", bytes), jobs{call, serveGRPC}, bytes)
	})},
	{"raft", "commits from 64 clients on two nodes", 2 * time.Second, nodes, sized([]int64{1 << 10}, func(bytes int64) table {
		return rateTable(fmt.Sprintf("raft commits of %d bytes, with the log in memory, on veth", bytes), jobs{lead, follow}, bytes)
	})},
}

// sized makes a table for each size of object, which -bytes may choose.
func sized(sizes []int64, tableFor func(bytes int64) table) func(settings) []table {
	return func(s settings) (tables []table) {
		if s.sizes == nil {
			s.sizes = sizes
		}
		for _, bytes := range s.sizes {
			tables = append(tables, tableFor(bytes))
		}
		return tables
	}
}

// timed returns the client's operations a second, in thousands, and their p50 and p99 in µs.
func timed(f *flow) ([]float64, error) {
	got, err := f.clientReport()
	if err != nil {
		return nil, err
	}
	return []float64{got.PerSecond / 1e3, got.Times[0] / 1e3, got.Times[1] / 1e3}, nil
}

func timesOnly(f *flow) ([]float64, error) {
	figures, err := timed(f)
	if err != nil {
		return nil, err
	}
	return figures[1:], nil
}

func rateTable(title string, j jobs, bytes int64) table {
	return table{
		title: title, columns: rateColumns, baselines: []string{"tcp"},
		measure: func(ctx context.Context, c contender, d time.Duration) ([]float64, error) {
			c.Conns, c.AnswerBytes = manyConns, bytes
			return withFlow(ctx, c, j, d, timed)
		},
	}
}

// besideOneStream adds a column to the table of objects that are large enough
// to be limited by the link. It runs one stream on that link right after.
func besideOneStream(t table, bytes int64, heading string, figure func(first, bitsPerSecond float64) float64) table {
	if bytes < 64<<10 {
		return t
	}
	measure := t.measure
	t.columns = append(t.columns[:len(t.columns):len(t.columns)], column{heading, 2})
	t.measure = func(ctx context.Context, c contender, d time.Duration) ([]float64, error) {
		figures, err := measure(ctx, c, d)
		if err != nil {
			return nil, err
		}
		one, err := throughput(ctx, c, d)
		if err != nil {
			return nil, err
		}
		return append(figures, figure(figures[0], one[0]*1e9)), nil
	}
	return t
}

func requestTable(bytes int64) table {
	t := rateTable(fmt.Sprintf("%d connections, answers of %d bytes, on veth", manyConns, bytes), jobs{ask, answer}, bytes)
	return besideOneStream(t, bytes, "× one stream's rate", func(thousands, bitsPerSecond float64) float64 {
		return thousands * 1e3 * 8 * float64(bytes) / bitsPerSecond
	})
}

func fetchTable(bytes int64) table {
	t := table{
		title: fmt.Sprintf("Dial and fetch %d bytes, on veth", bytes), columns: timeColumns, baselines: []string{"tcp"},
		measure: func(ctx context.Context, c contender, d time.Duration) ([]float64, error) {
			c.AnswerBytes = bytes
			return withFlow(ctx, c, jobs{fetch, answer}, d, timesOnly)
		},
	}
	return besideOneStream(t, bytes, "× its time at one stream's rate", func(micros, bitsPerSecond float64) float64 {
		return micros / 1e6 * bitsPerSecond / (8 * float64(bytes))
	})
}

func farFetch(ctx context.Context, c contender, d time.Duration) ([]float64, error) {
	l, err := openWire(netlab.WireConfig{BitsPerSecond: 1e9, RTT: 50 * time.Millisecond, Queue: 24 * time.Millisecond})
	if err != nil {
		return nil, err
	}
	defer l.Close()
	c.AnswerBytes = 4 << 10
	f, err := startFlow(ctx, l, c.setup, jobs{fetch, answer}, firstPort, d)
	if err != nil {
		return nil, err
	}
	defer f.stop()
	return timesOnly(f)
}

func heartbeatTable(downloads int) table {
	return table{
		title: fmt.Sprintf("A 64-byte heartbeat on veth, with downloads beside it: %d", downloads), columns: timeColumns,
		measure: func(ctx context.Context, c contender, d time.Duration) ([]float64, error) {
			c.Conns = downloads
			return withFlow(ctx, c, jobs{heartbeat, answer}, d, timesOnly)
		},
	}
}

func secured(ctx context.Context, c contender, d time.Duration) ([]float64, error) {
	plain, err := throughput(ctx, c, d)
	if err != nil {
		return nil, err
	}
	c.TLS = true
	got, err := throughput(ctx, c, d)
	if err != nil {
		return nil, err
	}
	return []float64{got[0], got[0] / plain[0]}, nil
}

// computingTable has a router between the hosts, which limits the rate unless that is zero.
func computingTable(bitsPerSecond float64) table {
	path := "a router"
	if bitsPerSecond > 0 {
		path += " of " + units.FormatRate(bitsPerSecond) + " with a queue of 10 ms"
	}
	return table{
		title:     "One connection beside a goroutine that computes, through " + path,
		columns:   []column{{"Mbit/s, the sender computes", 0}, {"the receiver does", 0}},
		baselines: []string{"tcp"},
		measure: func(ctx context.Context, c contender, d time.Duration) (figures []float64, err error) {
			for _, c.Computing = range []libudt.Job{bulk.client, bulk.server} {
				got, err := throughRouter(ctx, c, bitsPerSecond, d)
				if err != nil {
					return nil, err
				}
				figures = append(figures, goodput(got.Result)/1e6)
			}
			return figures, nil
		},
	}
}

func throughRouter(ctx context.Context, c contender, bitsPerSecond float64, d time.Duration) (report, error) {
	l, err := netlab.NewRouted(netlab.Options{})
	if err != nil {
		return report{}, err
	}
	defer l.Close()
	if bitsPerSecond > 0 {
		if err := l.ToB.Shape(bitsPerSecond, 64<<10, 10*time.Millisecond); err != nil {
			return report{}, err
		}
	}
	f, err := startFlow(ctx, l, c.setup, bulk, firstPort, d)
	if err != nil {
		return report{}, err
	}
	defer f.stop()
	return f.serverReport()
}
