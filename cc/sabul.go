package cc

import (
	"fmt"
	"time"
)

// SABUL is UDT's forerunner, as Oothongsap, Viniotis and Vouk give it in
// "Theoretical and Experimental Analysis of the SABUL Congestion Control
// Algorithm". Once a round it moves the gap between packets so as to hold the
// loss rate ρ at a target.
//
// A zero field selects its default.
type SABUL struct {
	// Round (key round) is T. The default is 200 ms.
	Round time.Duration
	// Alpha (key alpha) is the target loss rate. The default is 0.001.
	Alpha float64
	// K1 and K2 (keys k1, k2) scale the gap's change when ρ is above and below
	// Alpha. The defaults are 0.1 and 10. K2 × Alpha must be below 1.
	K1, K2 float64
	// C, D and B (keys c, d, b) are added to the gap when ρ is above Alpha,
	// equal to it, and excessive. The defaults are 0.5, 0.1 and 2 µs.
	C, D, B time.Duration
	// Excessive (key excessive) is the loss rate above which B is added as
	// well as C. The default is 0.05.
	Excessive float64
	// InterfaceBitsPerSecond (key interface) is the sender's line rate, C of
	// equation 5. By default the gap is the whole time between packets.
	InterfaceBitsPerSecond float64
	// StartBitsPerSecond (key start) is the first rate. The default is to find
	// one by UDT's slow start.
	StartBitsPerSecond float64
}

func (s *SABUL) params() []param {
	return []param{
		duration("round", &s.Round, 200*time.Millisecond, SYN, time.Minute),
		number("alpha", &s.Alpha, 0.001, 1e-6, 0.9),
		number("k1", &s.K1, 0.1, 1e-6, 1000),
		number("k2", &s.K2, 10, 1e-6, 1e6),
		duration("c", &s.C, 500*time.Nanosecond, time.Nanosecond, time.Second),
		duration("d", &s.D, 100*time.Nanosecond, time.Nanosecond, time.Second),
		duration("b", &s.B, 2*time.Microsecond, time.Nanosecond, time.Second),
		number("excessive", &s.Excessive, 0.05, 1e-6, 1),
		bitRate("interface", &s.InterfaceBitsPerSecond),
		bitRate("start", &s.StartBitsPerSecond),
	}
}

// Factory checks the parameters and returns a maker of such controllers.
func (s SABUL) Factory() (Factory, error) {
	if err := settle("sabul", s.params()); err != nil {
		return nil, err
	}
	if s.K2*s.Alpha >= 1 {
		return nil, fmt.Errorf("sabul: k2=%g with alpha=%g would make the gap negative: keep their product below 1", s.K2, s.Alpha)
	}
	return func() Controller { return &sabul{SABUL: s} }, nil
}

// The gap's limits, in seconds. It only ever shrinks by a factor, so it must
// not start at zero.
const (
	minGap = 1e-9
	maxGap = 1.0 / minRate
)

type sabul struct {
	SABUL
	start udtSlowStart
	gap   float64 // δ in seconds; zero during slow start
	round sabulRound
}

type sabulRound struct {
	end        time.Duration
	sent, lost float64
	heard      bool // the receiver reported something
	spare      bool // the rate was not all used
}

func (*sabul) Name() string { return "sabul" }

func (c *sabul) Start(p Path) Decision {
	c.start = newUDTSlowStart(p)
	c.begin(p.Now, packetRate(c.StartBitsPerSecond, p.PacketBytes), p.PacketBytes)
	return c.decision(p.PacketBytes)
}

// begin starts the first round, if there is a rate to start it with.
func (c *sabul) begin(now time.Duration, rate float64, packetBytes int) {
	if rate > 0 {
		c.gap = max(1/rate-c.wireSeconds(packetBytes), minGap)
		c.round = sabulRound{end: now + c.Round}
	}
}

func (c *sabul) Update(f *Feedback) Decision {
	if c.gap == 0 {
		c.begin(f.Now, c.start.update(f), f.PacketBytes)
		return c.decision(f.PacketBytes)
	}
	r := &c.round
	r.sent += f.Sent
	r.lost += float64(f.Lost)
	r.heard = r.heard || f.Acks > 0 || f.Lost > 0
	r.spare = r.spare || f.AppLimited || f.HostLimited
	// Updates come every SYN, give or take, so the nearest one ends the round.
	if f.Now+SYN/2 > r.end {
		if r.heard && r.sent > 0 {
			c.adjust(min(r.lost/r.sent, 1), r.spare)
		}
		*r = sabulRound{end: f.Now + c.Round}
	}
	return c.decision(f.PacketBytes)
}

// adjust applies equations 1 to 4.
func (c *sabul) adjust(loss float64, spare bool) {
	switch {
	case loss > c.Alpha:
		c.gap = c.gap*(1+c.K1*(loss-c.Alpha)) + c.C.Seconds()
	case loss == c.Alpha:
		c.gap += c.D.Seconds()
	case !spare:
		c.gap *= 1 + c.K2*(loss-c.Alpha)
	}
	if loss > max(c.Excessive, c.Alpha) {
		c.gap += c.B.Seconds()
	}
	c.gap = min(max(c.gap, minGap), maxGap)
}

// decision is equation 5.
func (c *sabul) decision(packetBytes int) Decision {
	if c.gap == 0 {
		return c.start.decision()
	}
	return Decision{Rate: 1 / (c.wireSeconds(packetBytes) + c.gap)}
}

// wireSeconds is L/C, the time that a packet takes on the sender's interface.
func (c *sabul) wireSeconds(packetBytes int) float64 {
	if c.InterfaceBitsPerSecond == 0 {
		return 0
	}
	return 1 / packetRate(c.InterfaceBitsPerSecond, packetBytes)
}
