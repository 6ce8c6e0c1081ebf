package cc

import (
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// driver feeds a controller by hand.
type driver struct {
	Controller
	Decision
	now  time.Duration
	next uint64
}

func drive(t *testing.T, spec string) *driver {
	t.Helper()
	d := &driver{Controller: mustParse(t, spec), next: 1000}
	d.Decision = d.Start(gigabitPath)
	return d
}

// update reports on packets that were all sent since the update before.
func (d *driver) update(after time.Duration, f Feedback) {
	if f.Lost > 0 && f.Losses == nil {
		f.Losses = []Loss{{d.next, f.Lost}}
	}
	d.now += after
	d.next += 1000
	f.Now, f.PacketBytes, f.RTT, f.Next, f.Reached = d.now, 1500, gigabitPath.RTT, d.next, d.next
	d.Decision = d.Update(&f)
}

// round delivers one window, in a hundred reports.
func (d *driver) round(marked int) {
	for range 100 {
		d.update(time.Millisecond, Feedback{Acks: 1, Delivered: d.Window / 100, DeliveredOver: time.Millisecond, Marked: marked})
	}
}

func near(t *testing.T, what string, got, want, share float64) {
	t.Helper()
	if !(math.Abs(got-want) <= share*want) {
		t.Errorf("%s = %.6g, want %.6g", what, got, want)
	}
}

func TestDAIMDReachesNinetyPercentIn750SYN(t *testing.T) {
	for _, bits := range []float64{10e6, 155e6, 1e9, 40e9} {
		d, capacity, syns := drive(t, "daimd:start=1K"), packetRate(bits, 1500), 0.0
		for ; d.Rate < 0.9*capacity && syns < 1000; syns++ {
			d.update(SYN, Feedback{Acks: 1, Capacity: capacity})
		}
		near(t, "SYNs", syns, 750, 0.015)
	}
}

func TestDAIMDHoldsWithoutAcksAndCreepsAboveCapacity(t *testing.T) {
	d := drive(t, "daimd:start=1.2G,capacity=1G")
	d.update(SYN, Feedback{})
	near(t, "rate without ACKs", d.Rate, 100000, 0)
	d.update(SYN, Feedback{Acks: 1})
	near(t, "rate above the capacity", d.Rate, 100001, 1e-9)
}

func TestDAIMDCutsANinthAtMostFiveTimesAnEpisode(t *testing.T) {
	for spec, cuts := range map[string]float64{"daimd:start=1.2G": 5, "daimd:start=1.2G,reports=1": 1} {
		d := drive(t, spec)
		for i := range uint64(20) {
			d.update(SYN, Feedback{Lost: 1, Losses: []Loss{{2 * i, 1}}})
		}
		near(t, spec, d.Rate, 100000*math.Pow(8.0/9, cuts), 1e-9)
	}
}

func TestDAIMDLeavesSlowStartAtTheArrivalRate(t *testing.T) {
	d := drive(t, "daimd")
	d.update(SYN, Feedback{Acks: 1, Acked: 16})
	near(t, "window", d.Unacked, 32, 0)
	d.update(SYN, Feedback{Lost: 1, ArrivalRate: 5000})
	near(t, "rate", d.Rate, 5000, 0)
	for range 200 {
		d.update(SYN, Feedback{Acks: 1, ArrivalRate: 8000})
	}
	near(t, "window of equation 21", d.Unacked, 8000*0.11+udtWindow, 1e-6)
}

func TestSABULEquations(t *testing.T) {
	const gap, wire = 12e-6, 12e-6
	for lost, want := range map[int]float64{
		0:    gap * (1 - 10*0.001),
		10:   gap + 0.1e-6,
		110:  gap*(1+0.1*0.01) + 0.5e-6,
		1010: gap*(1+0.1*0.1) + 0.5e-6 + 2e-6,
	} {
		d := drive(t, "sabul:interface=1G,start=500M")
		d.update(190*time.Millisecond, Feedback{Acks: 1, Sent: 10000, Lost: lost})
		near(t, "rate within the round", d.Rate, 1/(wire+gap), 1e-9)
		d.update(SYN, Feedback{})
		near(t, "rate after the round", d.Rate, 1/(wire+want), 1e-9)
	}
}

func TestAIMDAddsAlphaAndKeepsBeta(t *testing.T) {
	d := drive(t, "aimd:alpha=2,beta=0.75,window=100")
	d.update(SYN, Feedback{Lost: 1})
	d.update(SYN, Feedback{Lost: 1, Losses: []Loss{{5, 1}}})
	near(t, "window after two losses from one flight", d.Window, 75, 0)
	d.round(0)
	near(t, "window a round later", d.Window, 77, 1e-9)
	d.update(SYN, Feedback{Delivered: 77, AppLimited: true})
	near(t, "window of an idle sender", d.Window, 77, 1e-9)
	d.update(SYN, Feedback{Timeout: true})
	near(t, "window after a timeout", d.Window, 1, 0)
}

func TestAIMDHelpers(t *testing.T) {
	for beta, alpha := range map[float64]float64{0.5: 1, 0.75: 0.4286, 0.875: 0.2, 0.9375: 0.09677} {
		near(t, "friendly α", FriendlyAlpha(beta), alpha, 1e-4)
		near(t, "α for three shares", WeightedAlpha(beta, 3), 9*alpha, 1e-4)
	}
}

func TestMRAIMDAcceleratesUntilMarked(t *testing.T) {
	for marked, gain := range []float64{8 + 0.5*8*8/2, 8 + 0.005*8*8/2} {
		d := drive(t, "mraimd:window=40,a=2")
		d.update(SYN, Feedback{Lost: 1})
		for range 8 {
			d.round(marked)
		}
		near(t, "window after eight rounds", d.Window, 20+gain, 1e-6)
		if !d.ECN {
			t.Error("ECN is off")
		}
	}
}

func TestAIADFallsToRateTimesDelay(t *testing.T) {
	// The packets arrived at 1000 a second, and their reports twice as fast.
	for spec, rate := range map[string]float64{"aiad": 1000, "aiad:estimator=ack": 2000} {
		d := drive(t, spec)
		for range 1000 {
			d.update(5*time.Millisecond, Feedback{Acks: 1, Delivered: 10, DeliveredOver: SYN})
		}
		d.update(SYN, Feedback{Lost: 1, MinRTT: time.Second})
		near(t, spec, d.Window, rate*(gigabitPath.RTT.Seconds()+0.005), 1e-6)
	}
}

func TestAnyFeedbackGivesAUsableDecision(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		factory, err := Parse(rapid.SampledFrom([]string{"daimd", "aiad", "aiad:estimator=ack", "sabul", "aimd:ecn=on", "mraimd", "bbr", "cubic:ecn=on"}).Draw(t, "spec"))
		if err != nil {
			t.Fatal(err)
		}
		amount := func() int { return rapid.SampledFrom([]int{0, 0, 1, 7, 1000, 1 << 22}).Draw(t, "amount") }
		delay := func() time.Duration { return time.Duration(amount()) * time.Microsecond }
		c, f := factory(), Feedback{PacketBytes: 1500}
		checkDecision(t, c.Start(Path{PacketBytes: 1500, RTT: delay(), PeerWindow: 32 + amount(), Precise: amount() > 0}))
		for range 30 {
			f.Now, f.Acked, f.Reached, f.Next = f.Now+delay(), f.Reached, f.Next, f.Next+uint64(amount())
			f.Sent, f.Acks, f.Delivered, f.DeliveredOver = float64(amount()), amount(), float64(amount()), delay()
			f.Lost, f.Losses, f.Marked, f.Timeout = amount(), nil, amount(), amount() == 7
			if f.Lost > 0 {
				f.Losses = []Loss{{f.Acked, f.Lost}}
			}
			f.RTT, f.MinRTT, f.ArrivalRate, f.Capacity = delay(), delay(), float64(amount()), float64(amount())
			checkDecision(t, c.Update(&f))
		}
	})
}
