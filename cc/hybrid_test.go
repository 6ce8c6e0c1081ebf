package cc

import (
	"math"
	"testing"
	"time"
	"unsafe"

	"pgregory.net/rapid"
)

// Whole paths are tried in internal/tool/experiment.

func TestHybridLeavesSmallWritesAloneBehindAQueue(t *testing.T) {
	c := Default()
	c.Start(Path{PacketBytes: 1500, RTT: SYN, Precise: true})
	for i := uint64(1); i < 2000; i++ {
		const gap, rtt = 5 * SYN, 4 * SYN
		d := c.Update(&Feedback{
			Now: time.Duration(i) * gap, PacketBytes: 1500, Next: i, Reached: i, Acked: i, AppLimited: true,
			Sent: 0.1, Passed: 0.1, Delivered: 0.1, RTT: rtt, MinTransit: rtt, SeenSentAt: time.Duration(i)*gap - rtt, DeliveredOver: gap, MinRTT: rtt, LastRTT: rtt,
		})
		if d.Window < firstFlight || d.Rate != 0 && d.Rate < firstFlight/SYN.Seconds() {
			t.Fatalf("after %d small writes: %+v", i, d)
		}
	}
}

func TestHybridSurvivesAnyFeedback(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		duration := func(name string) time.Duration {
			return rapid.SampledFrom([]time.Duration{0, time.Microsecond, time.Millisecond, SYN, 10 * SYN, time.Minute}).Draw(t, name)
		}
		count := func(name string) float64 { return rapid.SampledFrom([]float64{0, 0.01, 1, 40, 1e6}).Draw(t, name) }
		c := Default()
		c.Start(Path{PacketBytes: 1500, RTT: duration("handshake"), Precise: rapid.Bool().Draw(t, "precise")})
		var f Feedback
		for range 200 {
			flags, next, rtt := rapid.Byte().Draw(t, "flags"), f.Next+uint64(count("next")), duration("rtt")
			f = Feedback{
				Now: f.Now + duration("step"), PacketBytes: 1500, Next: next, Reached: min(f.Reached+uint64(count("reached")), next),
				InFlight: count("flying"), Sent: count("sent"), Delivered: count("delivered"), DeliveredOver: duration("over"),
				Passed: count("passed"), RTT: duration("mean"), MinTransit: duration("out") - duration("offset"), SeenSentAt: f.Now - duration("seen"),
				MinRTT: rtt, LastRTT: rtt, ArrivalRate: count("arrival"), Capacity: count("capacity"),
				AppLimited: flags&1 != 0, WindowLimited: flags&2 != 0, HostLimited: flags&4 != 0, Timeout: flags > 250,
			}
			d := c.Update(&f)
			if ok := d.Window >= leastWindow && (d.Rate == 0 || d.Rate >= 1) && d.Burst >= 0; !ok || math.IsInf(d.Rate+d.Window, 0) {
				t.Fatalf("%+v after %+v", d, f)
			}
		}
	})
}

// steadyHybrid returns a step of a controller on a link of a given rate and
// 40 ms, which it has been told of for long enough to be past its start.
func steadyHybrid(packetsPerSecond float64) (step func(change func(*Feedback)) Decision) {
	c, now := Default(), time.Duration(0)
	c.Start(Path{PacketBytes: 1500, RTT: 4 * SYN, Precise: true})
	f := new(Feedback)
	step = func(change func(*Feedback)) Decision {
		now += SYN
		n, queue := packetsPerSecond*SYN.Seconds(), time.Duration(0)
		if now > 10*SYN && now < 20*SYN {
			queue = 2 * SYN
		}
		*f = Feedback{
			Now: now, PacketBytes: 1500, Sent: n, Passed: n, Delivered: n, DeliveredOver: SYN, InFlight: 4 * n, Capacity: packetsPerSecond,
			RTT: 4*SYN + queue, MinRTT: 4*SYN + queue, MinTransit: queue, SeenSentAt: now - 4*SYN,
		}
		change(f)
		return c.Update(f)
	}
	for range 80 {
		step(unchanged)
	}
	return step
}

func unchanged(*Feedback) {}

func TestHybridIsSmallAndDoesNotAllocate(t *testing.T) {
	if size := unsafe.Sizeof(hybrid{}); size > 512 {
		t.Errorf("the state takes %d bytes", size)
	}
	step := steadyHybrid(80_000)
	if n := testing.AllocsPerRun(1000, func() { step(unchanged) }); n != 0 {
		t.Errorf("%v allocations per update", n)
	}
}

func BenchmarkHybridUpdate(b *testing.B) {
	step := steadyHybrid(80_000)
	for b.Loop() {
		step(unchanged)
	}
}

func TestHybridGrantsTheHostsBurstUnlessTheQueueCannotHoldIt(t *testing.T) {
	step := steadyHybrid(1000)
	if d := step(func(f *Feedback) { f.HostBurst = 64 }); d.Burst != 64 || d.Window < 64 {
		t.Errorf("a burst of %d in a window of %.0f, want 64", d.Burst, d.Window)
	}
	var d Decision
	for range 50 {
		d = step(func(f *Feedback) { f.HostBurst, f.Delivered = 64, 0.8*f.Passed })
	}
	if d.Burst != 1 {
		t.Errorf("a burst of %d after loss at an empty queue, want 1", d.Burst)
	}
}

func TestHybridBacksOffFully(t *testing.T) {
	for name, collapse := range map[string]func(*Feedback){
		"silence":     func(f *Feedback) { *f = Feedback{Now: f.Now, PacketBytes: 1500, Timeout: true} },
		"all is lost": func(f *Feedback) { f.Delivered, f.DeliveredOver = 0, 0 },
	} {
		step := steadyHybrid(80_000)
		var d Decision
		for range 100 {
			d = step(collapse)
		}
		if perTrip := d.Rate * (4 * SYN).Seconds(); perTrip >= 1 {
			t.Errorf("%s: still %.1f packets a round trip", name, perTrip)
		}
	}
}
