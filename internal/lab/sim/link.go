package sim

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/buffer"
)

// link serves packets in order at known rates, so a packet's departure is
// worked out as it arrives and the queue needs no events of its own.
type link struct {
	Link
	random      *rand.Rand
	nsPerByte   float64
	changes     []RateChange // those still to come
	freeAtNanos float64      // fractional, so that rounding does not change the rate

	waiting      buffer.Ring[waiter]
	waitingBytes int
	average      float64 // RED's, in packets
	inBurst      bool
	sample       LinkSample
}

type waiter struct {
	until time.Duration
	bytes int
}

func nsPerByte(bitsPerSecond float64) float64 { return 8 * float64(time.Second) / bitsPerSecond }

func newLink(l Link, random *rand.Rand) *link {
	return &link{Link: l, random: random, nsPerByte: nsPerByte(l.BitsPerSecond), changes: l.Changes}
}

// carry returns when p has left the queue and is wholly on the wire, or false
// if it is dropped or lost.
func (l *link) carry(now time.Duration, p *packet) (time.Duration, bool) {
	l.drain(now)
	l.sample.Arrived++
	bytes := int(p.pathBytes)
	busy := l.freeAtNanos > float64(now)
	if l.RED != nil && l.dropsEarly(now, p) || busy && l.full(bytes) {
		l.sample.Dropped++
		return 0, false
	}
	l.freeAtNanos = max(l.freeAtNanos, float64(now))
	start := time.Duration(l.freeAtNanos)
	if busy {
		l.waiting.Push(waiter{start, bytes})
		l.waitingBytes += bytes
	}
	for len(l.changes) > 0 && l.changes[0].At <= start {
		l.nsPerByte, l.changes = nsPerByte(l.changes[0].BitsPerSecond), l.changes[1:]
	}
	l.freeAtNanos += float64(bytes) * l.nsPerByte
	l.sample.noteWait(start-now, l.waiting.Len())
	if l.Loss > 0 && l.loses() {
		l.sample.Lost++
		return 0, false
	}
	return time.Duration(l.freeAtNanos), true
}

func (l *link) drain(now time.Duration) {
	for l.waiting.Len() > 0 && l.waiting.At(0).until <= now {
		l.waitingBytes -= l.waiting.Pop().bytes
	}
}

func (l *link) full(bytes int) bool {
	return l.QueuePackets > 0 && l.waiting.Len() >= l.QueuePackets ||
		l.QueueBytes > 0 && l.waitingBytes+bytes > l.QueueBytes
}

// dropsEarly runs RED, which may mark p instead.
func (l *link) dropsEarly(now time.Duration, p *packet) bool {
	r := l.RED
	if idle := float64(now) - l.freeAtNanos; idle > 0 {
		l.average *= math.Pow(1-r.Weight, idle/(l.nsPerByte*DefaultPacketBytes))
	}
	l.average += r.Weight * (float64(l.waiting.Len()) - l.average)
	switch {
	case l.average <= r.MinPackets:
		return false
	case l.average >= r.MaxPackets:
		return !r.Gentle || l.random.Float64() < r.MaxChance+(1-r.MaxChance)*(l.average/r.MaxPackets-1)
	case l.random.Float64() >= r.MaxChance*(l.average-r.MinPackets)/(r.MaxPackets-r.MinPackets):
		return false
	case r.ECN && p.ect:
		p.ce = true
		l.sample.Marked++
		return false
	}
	return true
}

// loses is Gilbert's model: a burst ends with chance 1/LossBurst per packet.
func (l *link) loses() bool {
	u := l.random.Float64()
	switch {
	case l.LossBurst <= 1:
		return u < l.Loss
	case l.inBurst:
		l.inBurst = u >= 1/l.LossBurst
	default:
		l.inBurst = u < l.Loss/(1-l.Loss)/l.LossBurst
	}
	return l.inBurst
}

// route returns the entrance to a chain of links. Packets take tail longer after
// the last link and go to arrive. Each data packet that does not make it adds
// one to dropped.
func (n *network) route(links []int, tail time.Duration, arrive func(*packet), dropped *int64) func(*packet) {
	if len(links) == 0 {
		direct := newLine(&n.clock, arrive)
		return func(p *packet) { direct.put(p, n.now+tail) }
	}
	l := n.links[links[0]]
	delay := l.Delay
	if len(links) > 1 {
		arrive = n.route(links[1:], tail, arrive, dropped)
	} else {
		delay += tail
	}
	usual, detour := newLine(&n.clock, arrive), newLine(&n.clock, arrive)
	return func(p *packet) {
		sent, ok := l.carry(n.now, p)
		switch {
		case !ok && p.slot == 0:
			*dropped++
		case !ok:
			n.spill.release(p)
		case l.Reorder > 0 && l.random.Float64() < l.Reorder:
			detour.put(p, sent+delay+l.ReorderDelay)
		default:
			usual.put(p, sent+delay)
		}
	}
}
