package cc

import "time"

const (
	// standingQueue is the queueing delay that counts as congestion. It is the
	// same for every flow, or the most patient would take the link. It lies
	// above the queue of a few paced bursts, and leaves room below 5 ms, the
	// delay that CoDel found harmless, for what builds before a cut acts.
	standingQueue = 3 * time.Millisecond
	// standingTicks is how many ticks in a row must show it. A host that was
	// descheduled delays the packets of one or two.
	standingTicks = 3

	// spanPackets keeps one packet more or less from mattering to a rate.
	spanPackets = 16
	// peakMemory is the time constant with which the highest delivery rate is
	// forgotten: long against the time that flows take to share a link.
	peakMemory = 30 * time.Second
)

// queueGauge reads the bottleneck's queue from round trips. Noise only ever
// adds to a round trip, so it works with minima.
type queueGauge struct {
	base   time.Duration                // the round trip without a queue
	recent [standingTicks]time.Duration // the least of each tick that had any, newest first
	// empty and full compare the queue with the limit. raised is set by a queue
	// near the limit, and stays set until it is taken.
	empty, full, raised bool
}

func (g *queueGauge) add(rtt, limit time.Duration) {
	if rtt == 0 {
		return
	}
	copy(g.recent[1:], g.recent[:])
	g.recent[0] = rtt
	standing := g.standing()
	g.empty = rtt-g.base < limit-standingQueue*3/5
	g.full = standing > limit
	g.raised = g.raised || standing > limit-standingQueue/3
}

// standing is the delay that all the recent ticks had.
func (g *queueGauge) standing() time.Duration {
	least := g.recent[0]
	for _, rtt := range g.recent[1:] {
		least = min(least, rtt)
	}
	return max(least-g.base, 0)
}

// rtt is the latest round trip.
func (g *queueGauge) rtt() time.Duration { return max(g.recent[0], g.base, time.Microsecond) }

func (g *queueGauge) delay() time.Duration { return g.rtt() - g.base }

func (g *queueGauge) forget() { *g = queueGauge{base: g.base} }

func (g *queueGauge) forgetRise() { g.raised = false }

// span is what the receiver reported over some time.
type span struct {
	packets, lost float64
	over          time.Duration // on the receiver's clock
	rise          time.Duration // of the round trip
}

func (s *span) add(o span) {
	*s = span{s.packets + o.packets, s.lost + o.lost, s.over + o.over, s.rise + o.rise}
}

// rate is that at which the packets arrived, or zero.
func (s span) rate() float64 {
	if s.over <= 0 {
		return 0
	}
	return s.packets / s.over.Seconds()
}

// passed is the share of its sending rate at which the span arrived. Sending
// took as long as arriving less the rise of the round trip, whether the pacer,
// the host or the application set the pace.
func (s span) passed() float64 {
	if s.rate() == 0 {
		return 1
	}
	return s.packets / (s.packets + s.lost) * max(1-s.rise.Seconds()/s.over.Seconds(), 0)
}

// deliveryMeter measures the receiver's rate over as long as it takes to see a
// standing queue, so that at a cut it shows the rate of the full link.
type deliveryMeter struct {
	open span
	done [standingTicks]span
	peak float64
	skip bool // the next delivery's time covers an outage
}

func (m *deliveryMeter) add(s span) {
	if m.skip {
		m.skip = s.packets == 0
		return
	}
	if m.open.add(s); m.open.packets < spanPackets || m.open.over < SYN/2 {
		return
	}
	copy(m.done[1:], m.done[:])
	m.done[0], m.open = m.open, span{}
	m.peak /= 1 + m.done[0].over.Seconds()/peakMemory.Seconds()
	var all span
	for _, s := range m.done {
		all.add(s)
	}
	if m.done[standingTicks-1].over > 0 {
		m.peak = max(m.peak, all.rate())
	}
}

// recent sums the latest spans, without one that is far slower than the others:
// in that one, something on the way stood still.
func (m *deliveryMeter) recent() span {
	var sum span
	for i, s := range m.done {
		others := min(m.done[(i+1)%standingTicks].rate(), m.done[(i+2)%standingTicks].rate())
		if s.rate() >= keptUp*others {
			sum.add(s)
		}
	}
	if sum.over == 0 {
		return m.open
	}
	return sum
}
