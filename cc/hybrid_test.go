package cc

import (
	"math"
	"testing"
	"time"
	"unsafe"

	"pgregory.net/rapid"
)

// pipe is a fluid model of one flow over one bottleneck, stepped every SYN. It
// can change what the packet simulator cannot: the path's delay and packet size.
type pipe struct {
	controller  Controller
	decision    Decision
	now, base   time.Duration
	capacity    float64 // packets per second; zero is an outage
	demand      float64 // packets per second that the application writes
	packetBytes int
	queue       float64
	sent, heard float64
	flying      []pipeStep // one for each SYN of the base round trip
	feedback    Feedback
}

type pipeStep struct {
	delivered, lost float64
	wait            time.Duration
}

func newPipe(capacity float64, base time.Duration) *pipe {
	p := &pipe{controller: Default(), base: base, capacity: capacity, demand: math.Inf(1), packetBytes: 1500}
	p.decision = p.controller.Start(Path{PacketBytes: p.packetBytes, RTT: base, PeerWindow: 1 << 20, Precise: true})
	return p
}

// run returns the share of the capacity that was used, and the longest wait.
func (p *pipe) run(length time.Duration) (used float64, longest time.Duration) {
	for end := p.now + length; p.now < end; {
		step := p.step()
		used += step.delivered / (p.capacity * length.Seconds())
		longest = max(longest, step.wait)
	}
	return used, longest
}

func (p *pipe) step() pipeStep {
	p.now += SYN
	room, paced, written := max(p.decision.Window-(p.sent-p.heard), 0), math.Inf(1), p.demand*SYN.Seconds()
	if p.decision.Rate > 0 {
		paced = p.decision.Rate * SYN.Seconds()
	}
	sent := min(room, paced, written)
	p.sent += sent
	step := pipeStep{lost: sent}
	if p.capacity > 0 {
		step = pipeStep{delivered: min(p.queue+sent, p.capacity*SYN.Seconds())}
		p.queue += sent - step.delivered
		step.wait = seconds(p.queue / p.capacity)
	}
	p.flying = append(p.flying, step)

	f := &p.feedback
	*f = Feedback{
		Now: p.now, PacketBytes: p.packetBytes, Next: uint64(p.sent), Sent: sent, Capacity: p.capacity,
		AppLimited: sent == written, WindowLimited: sent == room, Timeout: p.capacity == 0,
	}
	for time.Duration(len(p.flying))*SYN > p.base {
		back := p.flying[0]
		p.flying, p.heard = p.flying[1:], p.heard+back.delivered+back.lost
		f.Delivered, f.Lost = f.Delivered+back.delivered, f.Lost+int(back.lost)
		if back.delivered > 0 {
			f.DeliveredOver += SYN
			f.MinRTT, f.LastRTT = p.base+back.wait, p.base+back.wait
		}
	}
	f.Reached, f.InFlight = uint64(p.heard+1e-6), p.sent-p.heard
	p.decision = p.controller.Update(f)
	return step
}

func TestHybridFollowsChanges(t *testing.T) {
	const capacity = 80_000
	for name, change := range map[string]func(*pipe){
		"longer route":          func(p *pipe) { p.base *= 3 },
		"slightly longer route": func(p *pipe) { p.base += SYN },
		"shorter route":         func(p *pipe) { p.base /= 2 },
		"a tenth the capacity":  func(p *pipe) { p.capacity /= 10 },
		"ten times":             func(p *pipe) { p.capacity *= 10 },
		"smaller packets":       func(p *pipe) { p.packetBytes, p.capacity = 500, 3*capacity },
		"outage": func(p *pipe) {
			p.capacity = 0
			p.run(3 * time.Second)
			p.capacity = capacity
		},
		"slow application": func(p *pipe) {
			p.demand = capacity / 100
			p.run(time.Minute)
			p.demand = math.Inf(1)
			if used, wait := p.run(time.Second); used < 0.9 || wait > 10*time.Millisecond {
				t.Errorf("at once after a slow minute: used %.2f with a wait of %v", used, wait)
			}
		},
	} {
		p := newPipe(capacity, 4*SYN)
		p.run(5 * time.Second)
		change(p)
		p.run(4 * time.Second)
		if used, wait := p.run(5 * time.Second); used < 0.95 || wait > 10*time.Millisecond {
			t.Errorf("%s: from 4 s later, used %.2f with a wait of %v", name, used, wait)
		}
	}
}

func TestHybridLeavesSmallWritesAloneBehindAQueue(t *testing.T) {
	c := Default()
	c.Start(Path{PacketBytes: 1500, RTT: SYN, Precise: true})
	for i := uint64(1); i < 2000; i++ {
		const gap, rtt = 5 * SYN, 4 * SYN
		d := c.Update(&Feedback{
			Now: time.Duration(i) * gap, PacketBytes: 1500, Next: i, Reached: i, Acked: i, AppLimited: true,
			Sent: 0.1, Delivered: 0.1, DeliveredOver: gap, MinRTT: rtt, LastRTT: rtt,
		})
		if d.Window < leastWindow || d.Rate != 0 && d.Rate < leastWindow/SYN.Seconds() {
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
				Lost: int(count("lost")), MinRTT: rtt, LastRTT: rtt, ArrivalRate: count("arrival"), Capacity: count("capacity"),
				AppLimited: flags&1 != 0, WindowLimited: flags&2 != 0, HostLimited: flags&4 != 0, Timeout: flags > 250,
			}
			d := c.Update(&f)
			if ok := d.Window >= leastWindow && (d.Rate == 0 || d.Rate >= 1) && d.Burst >= 0; !ok || math.IsInf(d.Rate+d.Window, 0) {
				t.Fatalf("%+v after %+v", d, f)
			}
		}
	})
}

// cruisingHybrid returns a step of a controller that is past its start.
func cruisingHybrid() func() {
	p := newPipe(80_000, 4*SYN)
	p.run(5 * time.Second)
	return func() {
		f := &p.feedback
		f.Now, f.Next, f.Reached = f.Now+SYN, f.Next+800, f.Reached+800
		f.MinRTT = p.base + f.Now%time.Second/200
		p.controller.Update(f)
	}
}

func TestHybridIsSmallAndDoesNotAllocate(t *testing.T) {
	if size := unsafe.Sizeof(hybrid{}); size > 1024 {
		t.Errorf("the state takes %d bytes", size)
	}
	if n := testing.AllocsPerRun(1000, cruisingHybrid()); n != 0 {
		t.Errorf("%v allocations per update", n)
	}
}

func BenchmarkHybridUpdate(b *testing.B) {
	update := cruisingHybrid()
	for b.Loop() {
		update()
	}
}

func TestHybridGrantsTheHostsBurstUnlessTheQueueCannotHoldIt(t *testing.T) {
	p := newPipe(1000, 2*SYN)
	p.run(5 * time.Second)
	f := Feedback{Now: p.now, PacketBytes: p.packetBytes, HostBurst: 64}
	if d := p.controller.Update(&f); d.Burst != 64 || d.Window < 64 {
		t.Errorf("a burst of %d in a window of %.0f, want 64", d.Burst, d.Window)
	}
	p.controller.(*hybrid).shortenBursts(SYN)
	if d := p.controller.Update(&f); d.Burst != 32 {
		t.Errorf("a burst of %d after a queue of 10 packets overflowed, want 32", d.Burst)
	}
}
