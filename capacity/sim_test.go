package capacity_test

import (
	"math"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/capacity"
	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/sim"
)

// unpaced sends all that it has at once, as a probe does.
type unpaced struct{}

func (unpaced) Name() string                    { return "unpaced" }
func (u unpaced) Start(cc.Path) cc.Decision     { return u.Update(nil) }
func (unpaced) Update(*cc.Feedback) cc.Decision { return cc.Decision{Burst: 512} }

// With -v this prints the table in docs/coalescence.md.
func TestTenGigabitsInTheSimulator(t *testing.T) {
	const rate = 10 * sim.Gbps
	nic := func(hold time.Duration, frames int) sim.Coalescing {
		return sim.Coalescing{Hold: hold * time.Microsecond, Frames: frames, PerPacket: 200 * time.Nanosecond}
	}
	for _, c := range []struct {
		name       string
		cross      float64
		coalescing sim.Coalescing
		tolerance  float64
	}{
		{name: "quiet", tolerance: 0.03},
		{name: "50% cross traffic", cross: 0.5, tolerance: 0.10},
		{name: "rx-usecs 50", coalescing: nic(50, 0), tolerance: 0.10},
		{name: "rx-usecs 125", coalescing: nic(125, 0), tolerance: 0.10},
		{name: "rx-usecs 250", coalescing: nic(250, 0), tolerance: 0.10},
		{name: "rx-usecs 250 rx-frames 32", coalescing: nic(250, 32), tolerance: 0.10},
	} {
		var p capacity.Panel
		s := sim.Scenario{
			Seed: 1, Duration: 200 * time.Millisecond,
			Links: []sim.Link{{BitsPerSecond: rate, QueuePackets: 2000}},
		}
		for i := range time.Duration(32) { // a flow for each train
			s.Flows = append(s.Flows, sim.Flow{
				Controller: func() cc.Controller { return unpaced{} }, Start: i * 5 * time.Millisecond, Packets: 512,
				RTT: time.Millisecond, NICBitsPerSecond: rate, Coalescing: c.coalescing,
				Observe: func(a capacity.Arrival, _ time.Duration) { p.Add(a) },
			})
		}
		if c.cross > 0 {
			s.Cross = []sim.Cross{{BitsPerSecond: c.cross * rate, Poisson: true}}
		}
		if _, err := sim.Run(t.Context(), s); err != nil {
			t.Fatal(err)
		}
		errorOf := func(e capacity.Estimator) float64 { return e.Estimate().BitsPerSecond/rate - 1 }
		batching := p.Aware.Coalescence()
		t.Logf("| %s | %+.1f%% | %+.1f%% | %+.1f%% | %d every %v |", c.name,
			100*errorOf(&p.Aware), 100*errorOf(&p.Median), 100*errorOf(&p.Mean), batching.BatchPackets, batching.Hold)
		if math.Abs(errorOf(&p.Aware)) > c.tolerance || batching.Detected != (c.coalescing.Hold > 0) {
			t.Errorf("%s: %+v, %+v", c.name, p.Aware.Estimate(), batching)
		}
	}
}
