package cc

import (
	"math"
	"testing"
	"time"
)

// toyPath is one flow's path as the documents' own models have it: a bottleneck
// with an endless queue, losses on a schedule, and a report on every step.
type toyPath struct {
	Decision
	controller Controller
	rtt, step  time.Duration
	capacity   float64 // packets per second, or zero for no limit
	supply     float64 // packets that the application has ready
	lossEvery  uint64  // packets, or zero
	// repairTime is how long a loss holds the cumulative ACK back.
	repairTime time.Duration
	hostBurst  int

	f          Feedback
	flight     []toyBurst
	credit     float64
	linkFreeAt time.Duration
	repairedAt time.Duration
}

type toyBurst struct {
	end              uint64
	sentAt, reportAt time.Duration
}

func newToyPath(t *testing.T, spec string, rtt time.Duration, capacity float64) *toyPath {
	t.Helper()
	p := &toyPath{controller: mustParse(t, spec), rtt: rtt, step: rtt / 20, capacity: capacity, supply: math.Inf(1), repairTime: rtt}
	p.Decision = p.controller.Start(Path{PacketBytes: 1500, RTT: rtt, PeerWindow: 1 << 30, Precise: true, Seed: 1})
	return p
}

// run returns the packets delivered per second. each may be nil.
func (p *toyPath) run(d time.Duration, each func()) float64 {
	from := p.f.Reached
	for end := p.f.Now + d; p.f.Now < end; {
		p.tick()
		if each != nil {
			each()
		}
	}
	return float64(p.f.Reached-from) / d.Seconds()
}

// pause lets the flight land, and then calls the controller no more for d.
func (p *toyPath) pause(d time.Duration) {
	supply := p.supply
	for p.supply = 0; len(p.flight) > 0; {
		p.tick()
	}
	p.f.Now += d
	p.supply = supply
	p.send()
	p.f.AppLimited = true
	p.report()
}

func (p *toyPath) tick() {
	p.send()
	p.report()
}

func (p *toyPath) send() {
	f := &p.f
	*f = Feedback{Now: f.Now, Next: f.Next, Reached: f.Reached, Acked: f.Acked, RTT: f.RTT, Losses: f.Losses[:0], HostBurst: p.hostBurst}
	burst, room := float64(max(p.hostBurst, 1)), math.Ceil(p.Window-float64(f.Next-f.Reached))
	p.credit = min(p.credit, burst) + p.Rate*p.step.Seconds()
	f.Sent = max(min(burst*math.Floor(p.credit/burst), room, p.supply), 0)
	f.WindowLimited, f.AppLimited = f.Sent >= room, f.Sent >= p.supply
	if f.Sent == 0 {
		return
	}
	p.credit, p.supply, f.Next = p.credit-f.Sent, p.supply-f.Sent, f.Next+uint64(f.Sent)
	if p.capacity == 0 {
		p.flight = append(p.flight, toyBurst{f.Next, f.Now, f.Now + p.rtt})
		return
	}
	for i := range uint64(f.Sent) {
		at := f.Now + time.Duration(float64(i)/f.Sent*float64(p.step))
		p.linkFreeAt = max(p.linkFreeAt, at) + time.Duration(float64(time.Second)/p.capacity)
		p.flight = append(p.flight, toyBurst{f.Next - uint64(f.Sent) + i + 1, at, p.linkFreeAt + p.rtt})
	}
}

func (p *toyPath) report() {
	f := &p.f
	f.Now += p.step
	for ; len(p.flight) > 0 && p.flight[0].reportAt <= f.Now; p.flight = p.flight[1:] {
		b := p.flight[0]
		f.Delivered += float64(b.end - f.Reached)
		if p.lossEvery > 0 && b.end/p.lossEvery > f.Reached/p.lossEvery {
			f.Losses = append(f.Losses, Loss{b.end - 1, int(b.end/p.lossEvery - f.Reached/p.lossEvery)})
			f.Lost, p.repairedAt = f.Lost+f.Losses[len(f.Losses)-1].Count, f.Now+p.repairTime
		}
		f.Reached, f.MinRTT, f.RTT = b.end, b.reportAt-b.sentAt, b.reportAt-b.sentAt
	}
	if f.Now >= p.repairedAt {
		f.Acked = f.Reached
	}
	f.InFlight = float64(f.Next - f.Reached)
	p.Decision = p.controller.Update(f)
}

// loseOne runs until the next packet has been reported lost.
func (p *toyPath) loseOne() {
	for p.lossEvery = p.f.Next + 1; p.f.Lost == 0; {
		p.tick()
	}
	p.lossEvery = 0
}

// timeOut tells the controller of a timeout, although nothing is lost.
func (p *toyPath) timeOut() {
	f := p.f
	p.Decision = p.controller.Update(&Feedback{Now: f.Now, Next: f.Next, Reached: f.Reached, Acked: f.Acked, InFlight: f.InFlight, Timeout: true})
}
