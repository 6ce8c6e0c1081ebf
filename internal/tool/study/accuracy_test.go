package study

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/datapath/nic"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
	"github.com/xdpudt/xdpudt/internal/tool/probe"
	"github.com/xdpudt/xdpudt/internal/tool/study/report"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

func emulated(t testing.TB, wire netlab.WireConfig) *Emulated {
	testenv.NeedXDP(t)
	rig, err := OpenEmulated(wire, xdpudt.XDPAuto)
	if err != nil {
		t.Fatal(err)
	}
	return rig
}

// BenchmarkProbeAccuracy probes the emulated wire with real packets, prints a
// Markdown table, and fails if any probe misses its target. It needs root and a
// quiet machine. -benchtime 5x makes five probes a row.
func BenchmarkProbeAccuracy(b *testing.B) {
	table := "| wire | condition | target | `probe`, median (worst) | pair median | pair mean | coalescing detected |\n" + strings.Repeat("|---", 7) + "|\n"
	for _, rate := range []float64{10e6, 100e6, 1e9} {
		for _, c := range []struct {
			name          string
			cross, target float64
			rxUsecs       uint32
		}{
			{name: "quiet", target: 0.03},
			{name: "50% cross traffic", cross: 0.5, target: 0.10},
			{name: "rx-usecs 50", rxUsecs: 50, target: 0.10},
			{name: "rx-usecs 125", rxUsecs: 125, target: 0.10},
			{name: "rx-usecs 250", rxUsecs: 250, target: 0.10},
		} {
			b.Run(fmt.Sprintf("%.0fM/%s", rate/1e6, c.name), func(b *testing.B) {
				results := probeRepeatedly(b, netlab.WireConfig{BitsPerSecond: rate, CrossLoad: c.cross}, c.rxUsecs)
				var aware, median, mean []float64
				detected := 0
				for _, r := range results {
					aware, median, mean = append(aware, errorOf(r.Estimate, rate)), append(median, errorOf(r.PairMedian, rate)), append(mean, errorOf(r.PairMean, rate))
					if r.Coalescence.Detected {
						detected++
					}
				}
				worst := slices.MaxFunc(aware, func(a, b float64) int { return int(math.Copysign(1, math.Abs(a)-math.Abs(b))) })
				table += fmt.Sprintf("| %s | %s | %.0f%% | %s (%s) | %s | %s | %d of %d |\n", units.FormatRate(rate), c.name, 100*c.target,
					middle(aware), report.FormatError(worst), middle(median), middle(mean), detected, len(results))
				b.ReportMetric(100*math.Abs(worst), "worst-error-%")
				if math.Abs(worst) > c.target {
					b.Errorf("errors %.3f, beyond the target of %.2f", aware, c.target)
				}
			})
		}
	}
	fmt.Print("\n", table, "\n")
}

func probeRepeatedly(b *testing.B, wire netlab.WireConfig, rxUsecs uint32) (results []probe.Result) {
	rig := emulated(b, wire)
	defer rig.Close()
	if _, err := rig.Set(nic.Coalescing{RxUsecs: rxUsecs}); err != nil {
		b.Fatal(err)
	}
	for b.Loop() {
		conn, err := rig.Dial(b.Context())
		if err != nil {
			b.Fatal(err)
		}
		r, err := probe.Run(b.Context(), conn, probe.Options{Reverse: true})
		if err != nil {
			b.Fatal(err)
		}
		results = append(results, r)
	}
	return results
}

// errorOf counts "cannot tell" as an estimate of zero.
func errorOf(e probe.Estimate, rate float64) float64 {
	if e.Capacity == nil {
		return -1
	}
	return *e.Capacity/rate - 1
}

func middle(errors []float64) string {
	return report.FormatError(slices.Sorted(slices.Values(errors))[len(errors)/2])
}
