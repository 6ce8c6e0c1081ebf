package survey

import (
	"math"
	"strings"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/netpath"
	"github.com/xdpudt/xdpudt/internal/tool/probe"
)

func on(t *testing.T, spec string, trial Trial) Trial {
	t.Helper()
	path, err := netpath.Parse(spec, nil)
	if err != nil {
		t.Fatal(err)
	}
	trial.Case, trial.Path = netpath.Case{Spec: spec, PacketBytes: 1500, Duration: 3 * time.Second}, path
	if path.Out.BitsPerSecond > 2e9 {
		trial.PacketBytes = 9000
	}
	return trial
}

func TestAwkwardPaths(t *testing.T) {
	for _, c := range []struct {
		spec string
		Trial
		tolerance float64
	}{
		{spec: "rate=200M,rtt=20ms,queue=50ms,slot=8ms", tolerance: 0.02},
		{spec: "rate=200M,rtt=20ms,queue=6p,slot=20ms", tolerance: 0.02},
		{spec: "rate=100M,rtt=20ms,queue=50ms,slot=100ms", tolerance: 0.05},
		{spec: "rate=1G,rtt=10ms,queue=10ms,out.police=200M/1M", tolerance: 0.02},
		{spec: "rate=50M,rtt=100ms,queue=1s,out.police=38M/2M", tolerance: 0.02},
		{spec: "rate=50M,rtt=1ms,queue=20ms,out.police=5M/6000", tolerance: 0.05},
		{spec: "rate=10G,rtt=1ms,queue=2ms", Trial: Trial{CrossShare: 0.5, Hold: 50 * time.Microsecond, NICFactor: 1}, tolerance: 0.2},
		{spec: "rate=1G,rtt=1ms,queue=20ms", Trial: Trial{CrossShare: 0.5, Hold: 125 * time.Microsecond}, tolerance: 0.1},
		{spec: "rate=100M,rtt=1ms,queue=20ms", Trial: Trial{NICFactor: 1}, tolerance: 0.01},
		{spec: "rate=100k,rtt=600ms,queue=6p", tolerance: 0.01},
		{spec: "rate=10G,rtt=600ms,queue=100ms,loss=0.1%", tolerance: 0.01},
	} {
		t.Run(c.spec, func(t *testing.T) {
			t.Parallel()
			c.Load = true
			o, err := Simulate(t.Context(), on(t, c.spec, c.Trial))
			if err != nil {
				t.Fatal(err)
			}
			p, bucket := o.Result.Policer, float64(o.Path.Out.Policer.BucketBytes)
			if !o.Figure() || !o.Covered || math.Abs(o.Error) > c.tolerance || (p != nil) != o.Policed() || p != nil && (bucket < p.BucketLow || bucket > p.BucketHigh) {
				t.Error(o)
			}
		})
	}
}

func TestSaysWhenItCannotTell(t *testing.T) {
	for _, spec := range []string{
		"rate=500M,rtt=10ms,queue=50ms,slot=20ms,out.police=100M/700K", // the bucket fits in a slot
		"rate=200M,rtt=10ms,queue=50ms,slot=5ms,out.loss=50%",
	} {
		if o, err := Simulate(t.Context(), on(t, spec, Trial{Load: true})); err != nil || o.Failure != nil || o.Figure() || o.Result.AtLeast > o.Path.Out.BitsPerSecond {
			t.Error(o, err)
		}
	}
}

func TestRandomPaths(t *testing.T) {
	bounds := netpath.Everywhere
	bounds.MostRate, bounds.Duration = 100e6, 4*time.Second
	for name, c := range map[string]struct {
		Survey
		figures float64
	}{
		"probe --load":     {Survey{Probe: Simulate, Load: true}, 0.85},
		"transfer":         {Survey{Probe: Watch(1)}, 0.4},
		"at a low bitrate": {Survey{Probe: Watch(0.1)}, 0.2},
	} {
		c.Seed, c.Paths, c.Bounds, c.Workers = 1, 40, bounds, 2
		outcomes, err := c.Run(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		var text strings.Builder
		if err := Write(&text, outcomes, 3); err != nil {
			t.Fatal(err)
		}
		all := Count(outcomes, func(Outcome) bool { return true })
		if float64(all.Figures) < c.figures*float64(all.Paths) || float64(all.Covered) < 0.9*float64(all.Figures) || all.WorstError > 0.25 {
			t.Errorf("%s:\n%s", name, &text)
		}
	}
}

func TestJudge(t *testing.T) {
	said := func(rate float64, policer *probe.Policer) probe.Result {
		return probe.Result{Estimate: probe.Estimate{Capacity: &rate, Low: new(0.99 * rate), High: new(1.01 * rate)}, Policer: policer, Seconds: 2}
	}
	policer := &probe.Policer{Rate: 20e6, RateLow: 19e6, RateHigh: 21e6}
	for _, c := range []struct {
		spec   string
		result probe.Result
		off    float64
	}{
		{"rate=100M,out.police=20M/1M", said(100e6, policer), 0},
		{"rate=100M,out.police=20M/1M", said(100e6, nil), 4},
		{"rate=100M,out.police=40M/1M", said(100e6, policer), -0.5},
		{"rate=100M", said(100e6, policer), -0.8},
		{"rate=100M,change=1s/50M", said(60e6, nil), 0},
		{"rate=100M,change=3s/50M", said(60e6, nil), -0.4},
	} {
		if o := judge(on(t, c.spec, Trial{}), c.result, nil); math.Abs(o.Error-c.off) > 1e-9 || o.Covered != (c.off == 0) {
			t.Errorf("%v\nwant an error of %g", o, c.off)
		}
	}
}
