//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/netpath"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// wireColumns show the queue, and whether the emulator kept up.
var wireColumns = []column{{"mean queue ms", 1}, {"wire late %", 2}, {"wire overruns", 0}}

func wireFigures(w *netlab.Wire) []float64 {
	s := w.Stats()
	fwd := s.Forward
	return []float64{
		fwd.Queued.Seconds() * 1e3 / float64(fwd.Entered-fwd.QueueDrops),
		percentOf(fwd.Late, fwd.Delivered),
		float64(fwd.Overruns + s.Reverse.Overruns),
	}
}

func parseLosses(list string) ([]float64, error) {
	var losses []float64
	for text := range strings.SplitSeq(list, ",") {
		loss, err := units.ParsePercent(text)
		if err != nil {
			return nil, err
		}
		losses = append(losses, loss)
	}
	return losses, nil
}

func wanTables(s settings) []table {
	var tables []table
	for _, loss := range s.losses {
		path := netlab.WireConfig{BitsPerSecond: 1e9, RTT: 100 * time.Millisecond, Queue: 24 * time.Millisecond, Loss: loss}
		runs := make(map[string]uint64)
		tables = append(tables, table{
			title:     fmt.Sprintf("Emulated wire: 1 Gbit/s of IP packets, 100 ms, a 24 ms queue, %.3g%% forward loss, from the first byte", 100*loss),
			columns:   append([]column{{"Mbit/s", 0}, {"resent %", 2}}, wireColumns...),
			baselines: []string{"cubic", "bbr"},
			measure: func(ctx context.Context, c contender, d time.Duration) ([]float64, error) {
				path.Seed = runs[c.name] // each round has its own losses, the same for all
				runs[c.name]++
				return wan(ctx, path, c, d)
			},
		})
	}
	return tables
}

// openWire makes a lab in which TCP's buffers are no limit.
func openWire(path netlab.WireConfig) (*netlab.Lab, error) {
	l, err := netlab.NewEmulated(path)
	if err != nil {
		return nil, err
	}
	limits := fmt.Sprint(4096, 1<<20, 4*windowBytes) // the kernel counts its overhead too
	for _, h := range l.Hosts {
		err = errors.Join(err, h.Sysctl("net.ipv4.tcp_rmem", limits), h.Sysctl("net.ipv4.tcp_wmem", limits))
	}
	if err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

func wan(ctx context.Context, path netlab.WireConfig, c contender, d time.Duration) ([]float64, error) {
	l, err := openWire(path)
	if err != nil {
		return nil, err
	}
	defer l.Close()
	f, err := startFlow(ctx, l, c.setup, bulk, firstPort, d)
	if err != nil {
		return nil, err
	}
	defer f.stop()
	got, err := f.serverReport()
	if err != nil {
		return nil, err
	}
	sent, err := f.clientReport()
	return append([]float64{goodput(got.Result) / 1e6, percentOf(sent.Resent, sent.Sent)}, wireFigures(l.Wire)...), err
}

func neighbourTables(s settings) []table {
	cases := s.cases
	if cases == nil {
		for _, bdps := range []float64{0.5, 1, 2, 4} {
			cases = append(cases, netpath.Case{Spec: fmt.Sprintf("rate=100M,rtt=30ms,queue=%gbdp", bdps)})
		}
	}
	var tables []table
	for _, rival := range []contender{cubic, bbr} {
		for _, path := range cases {
			tables = append(tables, table{
				title:   fmt.Sprintf("Beside one %s flow on the emulated wire: %s", rival.title, path.Spec),
				columns: append([]column{{"goodput, % of the link", 1}, {"the other's", 1}}, wireColumns...),
				measure: func(ctx context.Context, c contender, d time.Duration) ([]float64, error) {
					return neighbour(ctx, path.Spec, c, rival, d)
				},
			})
		}
	}
	return tables
}

func neighbour(ctx context.Context, spec string, c, rival contender, d time.Duration) ([]float64, error) {
	path, err := netpath.Parse(spec, nil)
	if err != nil {
		return nil, err
	}
	l, err := openWire(netlab.WireConfig{Path: &path})
	if err != nil {
		return nil, err
	}
	defer l.Close()
	var flows []*flow
	for i, s := range []setup{c.setup, rival.setup} {
		f, err := startFlow(ctx, l, s, bulk, firstPort+uint16(i), d)
		if err != nil {
			return nil, err
		}
		defer f.stop()
		flows = append(flows, f)
	}
	var shares []float64
	for _, f := range flows {
		got, err := f.serverReport()
		if err != nil {
			return nil, err
		}
		shares = append(shares, 100*goodput(got.Result)/path.Out.BitsPerSecond)
	}
	return append(shares, wireFigures(l.Wire)...), nil
}
