//go:build linux

package main

import (
	"io"
	"math"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

func TestMain(m *testing.M) {
	serveIfWorker()
	os.Exit(m.Run())
}

// Each transport runs once, briefly. Only the existence of figures is checked.
func TestModesYieldFigures(t *testing.T) {
	testenv.NeedXDP(t)
	testenv.NeedLibudt(t)
	testenv.NeedProgram(t, "iperf3", "iperf3")
	for name, only := range map[string]string{
		"throughput": "xdp,raw,raw-copy,libudt,quic,tcp,gso",
		"packets":    "xdp,raw,iperf3",
		"latency":    "tcp,udp,libudt",
		"wan":        "cubic",
		"neighbour":  "daimd",
		"pacing":     "10M",
		"idle":       "udp",
		"requests":   "tcp,xdp-port",
		"fetch":      "udp",
		"far-fetch":  "xdp",
		"heartbeat":  "udp",
		"tls":        "udp",
		"computing":  "udp",
		"grpc":       "xdp",
		"raft":       "udp",
	} {
		chosen, err := choose([]string{name}, strings.Split(only, ","))
		if err != nil {
			t.Fatal(err)
		}
		s := settings{rounds: 1, duration: 500 * time.Millisecond, losses: []float64{0}, log: io.Discard}
		table := chosen[0].tables(s)[0]
		figures, err := chosen[0].collect(t.Context(), s, table)
		if err != nil {
			t.Fatal(err)
		}
		for i, rounds := range figures {
			if got := rounds[0]; len(got) != len(table.columns) || math.IsNaN(got[0]) || name == "throughput" && got[0] <= 0 {
				t.Errorf("%s, %s: %v", name, chosen[0].contenders[i].name, got)
			}
		}
	}
}

func TestTable(t *testing.T) {
	m := mode{contenders: []contender{{name: "a", title: "A"}, {name: "b", title: "B"}}}
	got := m.format(
		table{columns: []column{{"speed", 1}, {"cost", 0}}, baselines: []string{"b", "absent"}},
		results{{{6, 1}, {2, 3}, {9, 2}}, {{2, math.NaN()}, nil, {9, math.NaN()}}})
	const want = `|  | speed | range | cost | × b |
|---|--:|--:|--:|--:|
| A | 6.0 | 2.0 to 9.0 | 2 | 2.00 |
| B | 5.5 | 2.0 to 9.0 (1 failed) | – | 1.00 |
`
	if got != want {
		t.Errorf("got\n%s", got)
	}
}

func TestBadArguments(t *testing.T) {
	for args, want := range map[string]string{
		"fast":           `unknown mode "fast"`,
		"-only kcp wan":  "choose from cubic",
		"-rounds 0":      "at least 1",
		"-loss many wan": "many",
	} {
		if err := run(t.Context(), strings.Fields(args), io.Discard, io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", args, err)
		}
	}
}
