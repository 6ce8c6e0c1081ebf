package capacity

import (
	"math"
	"math/rand/v2"
	"time"
)

const (
	us        = time.Microsecond
	fullBytes = 1500
)

// testPath makes arrivals: a sender, one FIFO bottleneck, a NIC and a CPU.
type testPath struct {
	rate float64 // bit/s
	// The sender emits bursts at load times rate, over a link access times rate.
	burst        int
	load, access float64
	pairsOnly    bool    // pace single packets, as libudt does
	cross        float64 // Poisson traffic, as a share of rate

	hold     time.Duration
	throttle bool // hold is the least time between interrupts, not a wait
	frames   int
	cpu      time.Duration // per packet
	cold     time.Duration // more for every second packet, which starts a page
	jitter   time.Duration
	stalls   float64 // per second, of 50 µs to 3 ms
	// asleep delays each burst's first packet. A host with a backlog then
	// breaks off for other work every 20 packets.
	asleep time.Duration
}

func (p testPath) gap() float64 { return fullBytes * 8e9 / p.rate }

func (p testPath) arrivals(seed uint64, n int) []Arrival {
	rng := rand.New(rand.NewPCG(seed, 1))
	out := p.bottleneck(rng, n)
	p.interrupt(out)
	var free, stallFrom, stallTo time.Duration
	for i := range out {
		at := max(out[i].At+time.Duration(rng.Float64()*float64(p.jitter)), free)
		if p.asleep > 0 && i%p.burst == 1 {
			at += p.asleep
		} else if p.asleep > 0 && i%20 == 0 && at > out[i].At+p.asleep/4 {
			at += 30 * us
		}
		for p.stalls > 0 && at >= stallFrom {
			at = max(at, stallTo)
			stallFrom = stallTo + time.Duration(rng.ExpFloat64()*1e9/p.stalls)
			stallTo = stallFrom + time.Duration(50e3*math.Pow(60, rng.Float64()))
		}
		out[i].At, free = at, at+p.cpu+p.cold*time.Duration(i%2)
	}
	return out
}

func (p testPath) bottleneck(rng *rand.Rand, n int) []Arrival {
	out := make([]Arrival, n)
	g := p.gap()
	var sent, enters, free, nextCross float64
	for i := range out {
		starts := i%max(p.burst, 1) == 0 && i%pairEvery != 1
		if starts {
			sent = max(enters, (float64(i)+rng.Float64()/2)*g/p.load)
		}
		enters = max(sent, enters+g/max(p.access, 1))
		for p.cross > 0 && nextCross < enters {
			free = max(free, nextCross) + g
			nextCross += rng.ExpFloat64() * g / p.cross
		}
		free = max(free, enters) + g
		stamp := time.Duration(sent)
		if p.pairsOnly && !starts {
			stamp += 2 * us
		}
		out[i] = Arrival{Number: uint64(i), Sent: stamp.Truncate(us), At: time.Second + time.Duration(free), Bytes: fullBytes}
	}
	return out
}

func (p testPath) interrupt(all []Arrival) {
	var last time.Duration
	for i := 0; i < len(all) && p.hold > 0; {
		fire := all[i].At + p.hold
		if p.throttle {
			fire = max(all[i].At, last+p.hold)
		}
		if full := i + p.frames - 1; p.frames > 0 && full < len(all) {
			fire = min(fire, all[full].At)
		}
		for ; i < len(all) && all[i].At <= fire; i++ {
			all[i].At = fire
		}
		last = fire
	}
}

func feed[E Estimator](e E, all []Arrival) E {
	for _, a := range all {
		e.Add(a)
	}
	return e
}

// feedLive reads the estimates every 10 ms, as a connection does.
func feedLive(l *Live, all []Arrival) (capacity, arrivalRate float64) {
	var next time.Duration
	for _, a := range all {
		if a.At >= next {
			capacity, arrivalRate, next = l.Capacity(), l.ArrivalRate(), a.At+10*time.Millisecond
		}
		l.Add(a)
	}
	return capacity, arrivalRate
}

func off(got, want float64) float64 { return math.Abs(got/want - 1) }
