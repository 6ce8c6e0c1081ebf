//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/lab/libudt"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// contender is one row of a table.
type contender struct {
	name, title string
	setup
	mtu int // zero is 1500
	// unsegmented turns segmentation offload off.
	unsegmented bool
}

var (
	xdp      = contender{name: "xdp", title: "xdpudt, AF_XDP", setup: setup{Transport: overXDP}}
	xdpSpin  = contender{name: "xdp-spin", title: "xdpudt, AF_XDP, spinning", setup: setup{Transport: overXDP, Spin: true}}
	udp      = contender{name: "udp", title: "xdpudt, kernel UDP", setup: setup{Transport: overUDP}}
	original = contender{name: "libudt", title: "libudt, tuned buffers", setup: setup{Transport: overLibudt, LibudtBufferBytes: windowBytes}}
	quicGo   = contender{name: "quic", title: "quic-go (encrypted)", setup: setup{Transport: overQUIC}}

	cubic  = contender{name: "cubic", title: "TCP CUBIC", setup: setup{Transport: overTCP, Controller: "cubic"}}
	bbr    = contender{name: "bbr", title: "TCP BBR", setup: setup{Transport: overTCP, Controller: "bbr"}}
	hybrid = contender{name: "hybrid", title: "xdpudt hybrid, AF_XDP", setup: setup{Transport: overXDP, Controller: "hybrid"}}
	daimd  = contender{name: "daimd", title: "xdpudt daimd, AF_XDP", setup: setup{Transport: overXDP, Controller: "daimd"}}

	hybridUDP = contender{name: "hybrid-udp", title: "xdpudt hybrid, kernel UDP", setup: setup{Transport: overUDP, Controller: "hybrid"}}
	simulated = contender{name: "sim", title: "xdpudt hybrid, simulated", setup: setup{Controller: "hybrid"}}
)

var modes = slices.Concat(linkModes, nodeModes)

var linkModes = []mode{
	{"throughput", "one connection on a veth pair", 5 * time.Second, []contender{
		xdp,
		{name: "xdp-busy", title: "xdpudt, AF_XDP, busy polling", setup: setup{Transport: overXDP, BusyPoll: true}},
		{name: "xdp-tuned", title: "xdpudt, AF_XDP, busy polling and spinning", setup: setup{Transport: overXDP, BusyPoll: true, Spin: true}},
		{name: "xdp-9000", title: "xdpudt, AF_XDP, MTU 9000", setup: setup{Transport: overXDP}, mtu: 9000},
		{name: "xdp-udp", title: "xdpudt, AF_XDP to kernel UDP", setup: setup{Transport: overXDP, ToKernel: true}},
		{name: "raw", title: "raw AF_XDP blast, no protocol", setup: setup{Transport: overRaw}},
		{name: "raw-9000", title: "raw AF_XDP blast, MTU 9000", setup: setup{Transport: overRaw}, mtu: 9000},
		{name: "raw-copy", title: "raw AF_XDP blast, payload copied once at each end", setup: setup{Transport: overRaw, RawCopies: true}},
		{name: "raw-copy-9000", title: "the same, MTU 9000", setup: setup{Transport: overRaw, RawCopies: true}, mtu: 9000},
		original,
		{name: "libudt-default", title: "libudt, default buffers", setup: setup{Transport: overLibudt}},
		quicGo,
		{name: "tcp", title: "iperf3 TCP, no segmentation offload", setup: setup{Transport: overIperf}, unsegmented: true},
		{name: "udp", title: "xdpudt, kernel UDP †", setup: udp.setup},
		{name: "gso", title: "bare UDP GSO and GRO, no protocol †", setup: setup{Transport: overGSO}},
		{name: "tcp-offload", title: "iperf3 TCP †", setup: setup{Transport: overIperf}},
	}, one(table{
		title:     "Throughput on veth, MTU 1500 († and quic-go: veth carries their batches unsplit, so those are not packet rates)",
		columns:   []column{{"Gbit/s", 2}, {"CPU s/GB, sender", 2}, {"receiver", 2}, {"peak MiB, sender", 0}, {"receiver", 0}},
		baselines: []string{"raw", "libudt", "quic"},
		measure:   throughput,
	})},
	packetsMode,
	{"latency", "64-byte round trips on a veth pair", 2 * time.Second, []contender{
		goTCP, xdp, xdpSpin, udp,
		{name: "udp-spin", title: "xdpudt, kernel UDP, spinning", setup: setup{Transport: overUDP, Spin: true}},
		quicGo, original,
	}, one(table{
		title:     "64-byte round trips on veth",
		columns:   []column{{"p50 µs", 1}, {"p99 µs", 1}},
		baselines: []string{"tcp"},
		measure:   latency,
	})},
	{"wan", "1 Gbit/s and 100 ms on the emulated wire", 12 * time.Second, []contender{
		cubic, bbr, quicGo, original, hybrid,
		hybridUDP,
		daimd,
	}, wanTables},
	{"neighbour", "sharing 100 Mbit/s with TCP CUBIC and BBR", 20 * time.Second, []contender{hybrid, daimd, cubic, bbr}, neighbourTables},
	{"paths", "awkward or random paths on the emulated wire", 10 * time.Second, []contender{hybrid, hybridUDP, simulated, bbr}, pathTables},
	{"pacing", "how well MaxRate is held", 5 * time.Second, paced(1e6, 10e6, 100e6, 1e9, 2e9), one(table{
		title: "Pacing on veth over AF_XDP, from the receiver's XDP stamps",
		columns: []column{
			{"rate error %", 2}, {"mean gap µs", 1}, {"p1", 1}, {"p50", 1}, {"p99", 1}, {"longest", 0}, {"sender CPU %", 0},
		},
		measure: pacing,
	})},
	{"idle", "an open connection with no traffic", 5 * time.Second, []contender{xdp, udp, quicGo, original}, one(table{
		title:   "An idle connection",
		columns: []column{{"% of a core, listener", 3}, {"dialer", 3}, {"peak MiB, listener", 0}},
		measure: idle,
	})},
}

func one(t table) func(settings) []table { return func(settings) []table { return []table{t} } }

func paced(rates ...xdpudt.BitRate) []contender {
	var list []contender
	for _, rate := range rates {
		list = append(list, contender{
			name: fmt.Sprintf("%.0fM", rate/1e6), title: units.FormatRate(float64(rate)),
			setup: setup{Transport: overXDP, MaxRate: rate},
		})
	}
	return list
}

// onPair runs f on a new veth pair, so that no run inherits another's state.
func onPair(c contender, f func(*netlab.Lab) ([]float64, error)) ([]float64, error) {
	l, err := netlab.NewPair(netlab.Options{MTU: c.mtu})
	if err != nil {
		return nil, err
	}
	defer l.Close()
	for _, h := range l.Hosts {
		// Quick dials would use up TCP's ports.
		if err := errors.Join(h.SetSegmentation(!c.unsegmented), h.Sysctl("net.ipv4.tcp_tw_reuse", "1")); err != nil {
			return nil, err
		}
	}
	return f(l)
}

// withFlow runs f beside one connection of c on a new veth pair.
func withFlow(ctx context.Context, c contender, j jobs, d time.Duration, f func(*flow) ([]float64, error)) ([]float64, error) {
	return onPair(c, func(l *netlab.Lab) ([]float64, error) {
		started, err := startFlow(ctx, l, c.setup, j, firstPort, d)
		if err != nil {
			return nil, err
		}
		defer started.stop()
		return f(started)
	})
}

func throughput(ctx context.Context, c contender, d time.Duration) ([]float64, error) {
	figures := func(got libudt.Result, tx, rx use) []float64 {
		gigabytes := float64(got.Bytes) / 1e9
		return []float64{goodput(got) / 1e9, tx.cpu.Seconds() / gigabytes, rx.cpu.Seconds() / gigabytes, tx.peakMiB, rx.peakMiB}
	}
	if c.Transport == overIperf {
		return onPair(c, func(l *netlab.Lab) ([]float64, error) {
			got, tx, rx, err := iperf(ctx, l, d)
			return figures(got, tx, rx), err
		})
	}
	return withFlow(ctx, c, bulk, d, func(f *flow) ([]float64, error) {
		got, err := f.serverReport()
		if err != nil {
			return nil, err
		}
		tx, rx, err := f.use()
		return figures(got.Result, tx, rx), err
	})
}

func goodput(got libudt.Result) float64 { return float64(got.Bytes) * 8 / got.Seconds }

func latency(ctx context.Context, c contender, d time.Duration) ([]float64, error) {
	return withFlow(ctx, c, jobs{libudt.Ping, libudt.Echo}, d, func(f *flow) ([]float64, error) {
		got, err := f.clientReport()
		return []float64{quantile(got.RoundTrips, 0.5) / 1e3, quantile(got.RoundTrips, 0.99) / 1e3}, err
	})
}

func pacing(ctx context.Context, c contender, d time.Duration) ([]float64, error) {
	return withFlow(ctx, c, jobs{libudt.Blast, watch}, d, func(f *flow) ([]float64, error) {
		got, err := f.serverReport()
		if err != nil {
			return nil, err
		}
		tx, _, err := f.use()
		figures := []float64{100 * (goodput(got.Result)/float64(c.MaxRate) - 1)}
		for _, gap := range got.Gaps {
			figures = append(figures, gap/1e3)
		}
		return append(figures, 100*tx.cpu.Seconds()/d.Seconds()), err
	})
}

// idle uses a moment of pinging to be sure of the connection, then watches it.
func idle(ctx context.Context, c contender, d time.Duration) ([]float64, error) {
	const moment, settle = 10 * time.Millisecond, 300 * time.Millisecond
	return withFlow(ctx, c, jobs{libudt.Ping, libudt.Echo}, moment, func(f *flow) ([]float64, error) {
		if _, err := f.clientReport(); err != nil {
			return nil, err
		}
		time.Sleep(settle)
		clientBefore, serverBefore, err := f.use()
		if err != nil {
			return nil, err
		}
		time.Sleep(d)
		client, server, err := f.use()
		percent := func(spent time.Duration) float64 { return 100 * spent.Seconds() / d.Seconds() }
		return []float64{percent(server.cpu - serverBefore.cpu), percent(client.cpu - clientBefore.cpu), server.peakMiB}, err
	})
}

func percentOf[T int64 | uint64](part, whole T) float64 {
	if whole == 0 {
		return math.NaN()
	}
	return 100 * float64(part) / float64(whole)
}
