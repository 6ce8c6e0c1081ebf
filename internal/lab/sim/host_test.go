package sim

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/engine"
)

// sliced returns what a flow gets once it has settled, from a host that runs for so long in each cycle.
func sliced(t *testing.T, running, cycle time.Duration, link Link, f Flow) (throughput float64, limited engine.LimitTimes) {
	t.Helper()
	const settling, duration = 4 * time.Second, 7 * time.Second
	f.From = &Host{Running: running, Cycle: cycle, Poll: ms}
	r := run(t, Scenario{Duration: duration, Links: []Link{link}, Flows: []Flow{f}})
	return r.Metrics(settling, duration).Throughput, r.Flows[0].Limited
}

func TestASenderThatRunsInSlicesKeepsItsShareOfThePath(t *testing.T) {
	t.Parallel()
	const running = 8 * ms
	for seed := range uint64(60) {
		r := rand.New(rand.NewPCG(seed, 3))
		spread := func(least, most float64) float64 { return least * math.Pow(most/least, r.Float64()) }
		rate, rtt := spread(2.4*Mbps, 480*Mbps), time.Duration(spread(1e5, 1e8))
		queue, cycle := time.Duration(spread(1e7, 1e8)), time.Duration(spread(2e7, 8e7))
		got, limited := sliced(t, running, cycle, Link{BitsPerSecond: rate, QueuePackets: 1 + int(BDP(rate, queue))}, Flow{RTT: rtt})
		if want := rate * running.Seconds() / cycle.Seconds(); got < want {
			t.Errorf("seed %d: %.3g bit/s of %.3g in cycles of %v, want %.3g or more", seed, got, rate, cycle, want)
		}
		if rate > 120*Mbps && limited[engine.LimitHost] < limited[engine.LimitPacing] {
			t.Errorf("seed %d: the host is not named as the limit: %v", seed, limited)
		}
	}
}

func TestASenderThatRunsInSlicesHoldsItsCap(t *testing.T) {
	t.Parallel()
	for _, want := range []float64{0.36 * Mbps, 3.6 * Mbps, 36 * Mbps} {
		got, limited := sliced(t, ms/10, 20*ms, Link{BitsPerSecond: 1.2 * Gbps, QueuePackets: 1000}, Flow{RTT: ms, MaxBitsPerSecond: want})
		near(t, "throughput", got, want, 0.02)
		if limited[engine.LimitHost] > limited[engine.LimitRateCap]/10 {
			t.Errorf("a cap of %.3g bit/s was held by %v", want, limited)
		}
	}
}

func TestCreditSavesTheBufferOfAReceiverThatPauses(t *testing.T) {
	t.Parallel()
	loss := func(senders int, sender Host) float64 {
		// As on loopback, the receiver's buffer is the only queue.
		s := Scenario{Duration: 300 * ms, Links: []Link{{BitsPerSecond: 1000 * Gbps}}}
		to := &Host{Running: ms / 2, Cycle: 10 * ms, BufferBytes: 1 << 20}
		for range senders {
			from := sender
			s.Flows = append(s.Flows, slices.Repeat([]Flow{{RTT: ms / 50, From: &from, To: to}}, 100/senders)...)
		}
		return run(t, s).Metrics(s.Duration/2, s.Duration).Loss()
	}
	for _, senders := range []int{1, 4} {
		with, without := loss(senders, Host{}), loss(senders, Host{withoutCredit: true})
		t.Logf("from %d hosts, %.2f%% are lost with credit and %.2f%% without", senders, 100*with, 100*without)
		if with > 0.001 || without < 0.02 {
			t.Fail()
		}
	}
}

func TestManySendersOnOneHostNeedFewCallsForTheSameRate(t *testing.T) {
	t.Parallel()
	measure := func(from Host) (throughput, callsPerPacket float64) {
		r := run(t, Scenario{
			Duration: 2 * time.Second,
			Links:    []Link{{BitsPerSecond: 100 * Gbps}},
			Flows:    slices.Repeat([]Flow{{RTT: ms / 10, From: &from, Controller: controller(t, "fixed:rate=5M")}}, 200),
		})
		var calls int64
		for _, f := range r.Flows {
			calls += f.Calls
		}
		m := r.Metrics(0, r.Duration)
		return m.Throughput, float64(calls) / float64(m.Received)
	}
	rate, calls := measure(Host{})
	plainRate, plainCalls := measure(Host{withoutMinBurst: true})
	near(t, "throughput", rate, plainRate, 0.05)
	t.Logf("%.2f calls for each packet with the host's bursts, and %.2f without", calls, plainCalls)
	if calls > plainCalls/2 {
		t.Fail()
	}
}
