package sim

import (
	"context"
	"errors"
	"fmt"
	"math"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/capacity"
	"github.com/xdpudt/xdpudt/cc"
)

const ms = time.Millisecond

func controller(t testing.TB, spec string) cc.Factory {
	t.Helper()
	factory, err := cc.Parse(spec)
	if err != nil {
		t.Fatal(err)
	}
	return factory
}

func run(t testing.TB, s Scenario) *Result {
	t.Helper()
	r, err := Run(t.Context(), s)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance*want) {
		t.Errorf("%s = %.5g, want %.5g ± %g%%", what, got, want, 100*tolerance)
	}
}

func TestOverloadedLinkDeliversItsRateThroughAFullQueue(t *testing.T) {
	r := run(t, Scenario{
		Duration: 4 * time.Second,
		Links:    []Link{{BitsPerSecond: 12 * Mbps, QueuePackets: 50, Changes: []RateChange{{At: 2 * time.Second, BitsPerSecond: 6 * Mbps}}}},
		Flows:    []Flow{{RTT: 20 * ms, Controller: controller(t, "fixed:rate=24M")}},
	})
	before, after := r.Metrics(time.Second, 2*time.Second), r.Metrics(3*time.Second, 4*time.Second)
	near(t, "throughput", before.Throughput, 12*Mbps, 0.01)
	near(t, "loss", before.Loss(), 0.5, 0.05)
	near(t, "queueing delay", before.QueueDelay.Seconds(), 0.05, 0.1)
	near(t, "throughput at half the rate", after.Throughput, 6*Mbps, 0.02)
}

func TestHopsAddTheirDelaysAndTheNarrowestRules(t *testing.T) {
	r := run(t, Scenario{
		Duration: time.Second,
		Links:    []Link{{BitsPerSecond: Gbps, Delay: 3 * ms}, {BitsPerSecond: 100 * Mbps, Delay: 4 * ms}, {BitsPerSecond: Gbps, Delay: 5 * ms}},
		Flows:    []Flow{{Route: []int{0, 1}, Return: []int{2}, NICBitsPerSecond: Gbps, Controller: controller(t, "fixed:rate=10M")}},
	})
	last := r.Flows[0].Samples[9]
	near(t, "RTT", last.RTT.Seconds(), 0.01215, 0.01)
	near(t, "capacity estimate", last.Capacity, 100*Mbps, 0.01)
}

func TestNICHoldsASenderBackWithoutLoss(t *testing.T) {
	m := run(t, Scenario{
		Duration: time.Second,
		Links:    []Link{{BitsPerSecond: Gbps, QueuePackets: 10}},
		Flows:    []Flow{{RTT: ms, NICBitsPerSecond: 100 * Mbps, Controller: controller(t, "fixed:rate=1G")}},
	}).Metrics(200*ms, time.Second)
	near(t, "throughput", m.Throughput, 100*Mbps, 0.01)
	if m.Dropped != 0 {
		t.Errorf("%d packets dropped", m.Dropped)
	}
}

// An M/D/1 queue at load ρ makes a packet wait ρ/(2(1-ρ)) service times.
func TestPoissonTrafficMatchesQueueingTheory(t *testing.T) {
	m := run(t, Scenario{
		Duration: 200 * time.Second,
		Links:    []Link{{BitsPerSecond: 12 * Mbps}},
		Cross:    []Cross{{BitsPerSecond: 6 * Mbps, Poisson: true}},
	}).Metrics(0, time.Hour)
	near(t, "mean wait", m.QueueDelay.Seconds(), 0.0005, 0.03)
}

func TestCrossTrafficPauses(t *testing.T) {
	r := run(t, Scenario{
		Duration: 5 * time.Second, Interval: time.Second,
		Links: []Link{{BitsPerSecond: Gbps}},
		Cross: []Cross{{BitsPerSecond: 12 * Mbps, Start: time.Second, On: time.Second, Off: 2 * time.Second}},
	})
	for k, want := range []float64{0, 1000, 0, 0, 1000} {
		near(t, fmt.Sprint("packets in second ", k), float64(r.Links[0][k].Arrived), want, 0.002)
	}
}

func TestREDMarksInsteadOfDropping(t *testing.T) {
	for spec, marks := range map[string]bool{"aimd:ecn=on": true, "aimd": false} {
		red := &RED{MinPackets: 10, MaxPackets: 100, MaxChance: 0.1, Weight: 0.01, ECN: true}
		m := run(t, Scenario{
			Duration: 10 * time.Second,
			Links:    []Link{{BitsPerSecond: 20 * Mbps, QueuePackets: 1000, RED: red}},
			Flows:    []Flow{{RTT: 20 * ms, Controller: controller(t, spec)}},
		}).Metrics(2*time.Second, time.Hour)
		if l := m.Links[0]; (l.Marked > 0) != marks || (m.Dropped > 0) == marks || l.MaxQueuePackets > 100 {
			t.Errorf("%s: %+v", spec, l)
		}
	}
}

func TestCoalescingBatchesArrivals(t *testing.T) {
	for frames, want := range map[int]time.Duration{0: 500 * time.Microsecond, 3: 240 * time.Microsecond} {
		var longest time.Duration
		run(t, Scenario{
			Duration: 100 * ms,
			Links:    []Link{{BitsPerSecond: 100 * Mbps}},
			Flows: []Flow{{
				RTT: ms, Controller: controller(t, "fixed:rate=200M"),
				Coalescing: Coalescing{Hold: 500 * time.Microsecond, Frames: frames, PerPacket: 100},
				Observe:    func(a capacity.Arrival, wire time.Duration) { longest = max(longest, a.At-wire) },
			}},
		})
		near(t, "longest hold", float64(longest), float64(want), 0.02)
	}
}

func hostile(t *testing.T, seed uint64) Scenario {
	s := Scenario{
		Seed: seed, Duration: 60 * time.Second,
		Links: []Link{
			{BitsPerSecond: 50 * Mbps, QueueBytes: 60000, Loss: 0.01, LossBurst: 3, Reorder: 0.01, ReorderDelay: 2 * ms},
			{BitsPerSecond: 10 * Mbps, QueuePackets: 20, Loss: 0.02},
		},
		Cross: []Cross{{BitsPerSecond: 10 * Mbps, Poisson: true, Stop: 5 * time.Second}},
	}
	for i, spec := range []string{"daimd", "aiad", "aiad:estimator=ack", "sabul", "aimd", "mraimd", "fixed:rate=5M"} {
		for _, plain := range []bool{false, true} {
			s.Flows = append(s.Flows, Flow{
				RTT: 20 * ms, Return: []int{1}, Start: time.Duration(i) * 100 * ms, Packets: 1000,
				Jitter: ms / 10, Plain: plain, Controller: controller(t, spec),
			})
		}
	}
	return s
}

func TestEveryControllerFinishesOnAHostilePath(t *testing.T) {
	for seed := range uint64(5) {
		r := run(t, hostile(t, seed))
		for i, m := range r.Metrics(0, time.Hour).Flows {
			if f := r.Flows[i]; f.Finished == 0 || m.Received != 1000 {
				t.Errorf("seed %d: flow %d (%s) delivered %d of 1000 packets", seed, i, f.Controller, m.Received)
			}
		}
	}
}

func TestTheSeedDecidesTheRun(t *testing.T) {
	first := run(t, hostile(t, 1))
	if !reflect.DeepEqual(first, run(t, hostile(t, 1))) {
		t.Error("one seed gave two results")
	}
	if reflect.DeepEqual(first, run(t, hostile(t, 2))) {
		t.Error("two seeds gave one result")
	}
}

func TestSkewDoesNotCompound(t *testing.T) {
	var seen float64
	spy := Wrap(controller(t, "fixed:rate=10M"), func(c cc.Controller, f *cc.Feedback) cc.Decision {
		seen = max(seen, f.Capacity*8*DefaultPacketBytes)
		return c.Update(f)
	})
	run(t, Scenario{
		Duration: time.Second,
		Links:    []Link{{BitsPerSecond: 100 * Mbps}},
		Flows:    []Flow{{RTT: 50 * ms, Controller: SkewCapacity(spy, 10)}},
	})
	near(t, "skewed capacity", seen, Gbps, 0.01)
}

func TestIndices(t *testing.T) {
	// The shares of Gu, Hong and Grossman's figure 10, and their index.
	near(t, "Jain", Jain([]float64{25.37, 19.93, 20.17, 19.70, 13.72}), 0.966, 0.001)
	near(t, "stability", flowMetrics([]FlowSample{{SendRate: 1}, {SendRate: 2}, {SendRate: 3}}).Stability, 0.5, 1e-9)
}

func TestBadScenariosAreRefused(t *testing.T) {
	for want, spoil := range map[string]func(*Scenario){
		"duration":    func(s *Scenario) { s.Duration = 0 },
		"rate":        func(s *Scenario) { s.Links[0].BitsPerSecond = math.NaN() },
		"route":       func(s *Scenario) { s.Flows[0].Return = []int{1} },
		"RTT":         func(s *Scenario) { s.Links[0].Delay = time.Second },
		"starts":      func(s *Scenario) { s.Flows[0].Start = time.Hour },
		"0 to 100%":   func(s *Scenario) { s.Links[0].Loss = 2 },
		"RED":         func(s *Scenario) { s.Links[0].RED = &RED{} },
		"lengthen":    func(s *Scenario) { s.Interval = 1 },
		"576 to 9000": func(s *Scenario) { s.Flows[0].PacketBytes = 100 },
	} {
		s := Scenario{Duration: time.Second, Links: []Link{{BitsPerSecond: Mbps}}, Flows: []Flow{{RTT: ms}}}
		spoil(&s)
		if _, err := Run(t.Context(), s); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestRunStopsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Run(ctx, hostile(t, 1)); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func BenchmarkRun(b *testing.B) {
	for name, c := range map[string]struct {
		flows int
		rate  float64
		rtt   time.Duration
		spec  string
	}{
		"10G-500ms": {1, 10 * Gbps, 500 * ms, "fixed:rate=10G"},
		"200-flows": {200, Gbps, 100 * ms, "aimd"},
	} {
		b.Run(name, func(b *testing.B) {
			s := Scenario{Duration: 5 * time.Second, Links: []Link{{BitsPerSecond: c.rate, QueuePackets: 2000}}}
			for range c.flows {
				s.Flows = append(s.Flows, Flow{RTT: c.rtt, Controller: controller(b, c.spec)})
			}
			var packets int64
			b.ReportAllocs()
			for b.Loop() {
				packets += run(b, s).Metrics(0, s.Duration).Sent
			}
			b.ReportMetric(float64(b.Elapsed())/float64(packets), "ns/packet")
		})
	}
}

// If AIAD's d leaves out the wait for a report, each loss ratchets the rate
// down, and it settles at half of this link.
func TestAIADRidesOutRandomLoss(t *testing.T) {
	m := run(t, Scenario{
		Duration: 40 * time.Second,
		Links:    []Link{{BitsPerSecond: 100 * Mbps, QueuePackets: 166, Loss: 0.001}},
		Flows:    []Flow{{RTT: 20 * ms, Controller: controller(t, "aiad")}},
	}).Metrics(10*time.Second, time.Hour)
	near(t, "throughput", m.Throughput, 100*Mbps, 0.25)
}
