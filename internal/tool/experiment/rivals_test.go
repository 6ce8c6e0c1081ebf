package experiment

import (
	"fmt"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/sim"
)

// The documents' own figures for bbr and cubic are tested in package cc. These
// tests put the two on the real engine.

func simulateSettled(t *testing.T, s sim.Scenario) sim.Metrics {
	t.Helper()
	s.Seed, s.Interval = 1, s.Duration/10
	result, err := sim.Run(t.Context(), s)
	if err != nil {
		t.Fatal(err)
	}
	return result.Metrics(s.Duration/2, s.Duration)
}

func TestRivalsFillPathsOfEverySize(t *testing.T) {
	for _, path := range []struct {
		rate          float64
		rtt, duration time.Duration
	}{
		{100 * sim.Kbps, 600 * ms, 200 * sec},
		{10 * sim.Mbps, 50 * us, 4 * sec},
		{20 * sim.Mbps, 600 * ms, 30 * sec},
		{100 * sim.Mbps, 20 * ms, 4 * sec},
		{10 * sim.Gbps, 50 * us, 400 * ms},
		{10 * sim.Gbps, 2 * ms, 400 * ms},
	} {
		for _, name := range []string{"bbr", "cubic"} {
			for _, plain := range []bool{false, true} {
				t.Run(fmt.Sprint(name, ",", rateName(path.rate), ",", path.rtt, ",plain=", plain), func(t *testing.T) {
					link := bdpLink(path.rate, max(path.rtt, ms))
					flow := sim.Flow{Controller: controller("%s", name), RTT: path.rtt, Plain: plain}
					if share := simulateSettled(t, dumbbell(path.duration, link, flow)).Throughput / path.rate; share < 0.8 {
						t.Errorf("%.2f of the link", share)
					}
				})
			}
		}
	}
}

func TestRivalsShareWithTheirKind(t *testing.T) {
	for _, name := range []string{"bbr", "cubic"} {
		flows := group(4, sim.Flow{Controller: controller("%s", name), RTT: 30 * ms}, ms)
		for i := range flows {
			flows[i].Start += time.Duration(i) * sec
		}
		m := simulateSettled(t, dumbbell(60*sec, bdpLink(30*sim.Mbps, 30*ms), flows...))
		if m.Jain < 0.9 || m.Throughput < 27*sim.Mbps || m.Loss() > 0.02 {
			t.Errorf("%s: Jain %.2f, %s, loss %.3f", name, m.Jain, rateName(m.Throughput), m.Loss())
		}
	}
}

func TestCUBICTakesRenosShareOfASmallPath(t *testing.T) {
	flows := group(6, sim.Flow{Controller: controller("cubic"), RTT: 10 * ms}, 0)
	for i := range 3 {
		flows[2*i].Controller = controller(reno)
	}
	var sums [2]float64
	for i, f := range simulateSettled(t, dumbbell(60*sec, sim.Link{BitsPerSecond: 30 * sim.Mbps, QueuePackets: 50}, flows...)).Flows {
		sums[i%2] += f.Throughput
	}
	if ratio := sums[1] / sums[0]; ratio < 0.7 || ratio > 1.4 {
		t.Errorf("CUBIC has %.2f of Reno's share", ratio)
	}
}

func TestBBRKeepsADeepQueueShortAndBearsLightLoss(t *testing.T) {
	const rate, rtt = 100 * sim.Mbps, 40 * ms
	for _, plain := range []bool{false, true} {
		for loss, least := range map[float64]float64{0: 0.93, 0.005: 0.6} {
			link := sim.Link{BitsPerSecond: rate, QueuePackets: 10000, Loss: loss}
			m := simulateSettled(t, dumbbell(16*sec, link, sim.Flow{Controller: controller("bbr"), RTT: rtt, Plain: plain}))
			if m.Throughput < least*rate || loss == 0 && m.QueueDelay > rtt/4 {
				t.Errorf("loss %v, plain %v: %s with a queue of %v", loss, plain, rateName(m.Throughput), m.QueueDelay)
			}
		}
	}
}
