package engine

import (
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

const (
	// reorderMemory is how long the tolerance for reordering stays up unaided.
	reorderMemory = 10 * time.Second
	// reorderPackets is a displacement that is tolerated at any rate.
	reorderPackets = 32
)

// gap is the packets in [from, to), some of which may have arrived since.
type gap struct {
	from, to uint64
	at       time.Duration // when it was found, or last reported
}

// gaps decides when to send NAKs. Both queues are in order of time, so only
// their fronts need looking at, and the receive buffer's bitmap says what is
// still missing.
type gaps struct {
	fresh, reported buffer.Ring[gap]
	// lateness is the most that a packet was seen to fall behind its successors.
	lateness, latenessAt time.Duration
	// The newest packet that came in order, on the peer's clock and on ours.
	sent, arrived time.Duration
}

// addGap records that the packets from reached up to end are missing.
func (c *Conn) addGap(at time.Duration, end uint64) {
	for _, queue := range [...]*buffer.Ring[gap]{&c.gaps.fresh, &c.gaps.reported} {
		for queue.Len() > 0 && queue.At(0).to <= c.receiver.next {
			queue.Pop() // filled already, and only waiting for its turn to be found so
		}
	}
	c.gaps.fresh.Push(gap{c.receiver.reached, end, at})
	c.receiver.reached = end
}

// noteLate learns from a packet that came after a later one. A repair carries
// a new timestamp, so only a packet that really was overtaken counts.
func (c *Conn) noteLate(at, sent time.Duration) {
	g := &c.gaps
	if sent > g.sent {
		return
	}
	late := min((at-g.arrived)+(g.sent-sent), c.mostLateness())
	if late >= g.lateness/2 {
		g.lateness, g.latenessAt = max(g.lateness, late), at
	}
}

// mostLateness keeps one stray packet from delaying every repair. On a slow
// line a few packets take longer than a round trip.
func (c *Conn) mostLateness() time.Duration {
	most := max(c.hostRTT.mean(), 5*cc.SYN)
	if c.arrivals.rate > 0 {
		seconds := reorderPackets * 8 * float64(c.packetBytes()) / c.arrivals.rate
		most = max(most, time.Duration(min(seconds, 2)*float64(time.Second)))
	}
	return most
}

// reorderWait is how long a gap is given to fill by itself.
func (c *Conn) reorderWait() time.Duration {
	return max(min(c.hostRTT.mean()/8, time.Millisecond), c.gaps.lateness+c.gaps.lateness/4)
}

// nakInterval is the time between reports of one gap. An xdpudt sender can
// tell a repeat from a lost repair, so it is told often. Any other resends, and
// slows down, for each.
func (c *Conn) nakInterval() time.Duration {
	if c.session.Extended {
		return max(c.hostRTT.mean()/4, time.Millisecond)
	}
	return c.hostRTT.bound() + 2*cc.SYN
}

// repeatAt returns when a reported gap is due again. The repeats thin out
// while the peer is silent, since each would say what the last one did.
func (c *Conn) repeatAt(g *gap) time.Duration {
	if silence := g.at - c.liveness.heardAt; silence >= 0 {
		return g.at + max(c.nakInterval(), min(2*(cc.SYN+silence), time.Second))
	}
	return g.at + c.nakInterval()
}

func (c *Conn) nakWake() time.Duration {
	g, at := &c.gaps, Never
	if g.fresh.Len() > 0 {
		at = g.fresh.At(0).at + c.reorderWait()
	}
	if g.reported.Len() > 0 {
		at = min(at, c.repeatAt(g.reported.At(0)))
	}
	return at
}

// sendNaks sends one NAK with as many of the due gaps as fit.
func (c *Conn) sendNaks(now time.Duration, out Output) {
	if now < c.nakWake() {
		return
	}
	g := &c.gaps
	if !c.session.Extended && c.acks.number == 0 {
		// A NAK that comes before any rate sample drops libudt to 16 packets a second.
		c.acks.dueAt, c.acks.confirm = now, true
		c.sendAcks(now, out)
	}
	if now-g.latenessAt > reorderMemory {
		g.lateness, g.latenessAt = g.lateness/2, now
	}
	// Repeats that are nearly due ride along, which saves packets and wake-ups.
	wait, early, repeats := c.reorderWait(), c.nakInterval()/4, g.reported.Len()
	list := c.scratch[:0]
	for g.fresh.Len() > 0 && g.fresh.At(0).at+wait <= now && hasRoom(list) {
		var missed uint64
		list, missed = c.reportFront(now, &g.fresh, list)
		c.traffic.PacketsMissed += missed
	}
	for repeats > 0 && c.repeatAt(g.reported.At(0))-early <= now && hasRoom(list) {
		before := g.reported.Len()
		var missed uint64
		list, missed = c.reportFront(now, &g.reported, list)
		if missed == 0 || g.reported.Len() == before {
			repeats--
		}
	}
	if len(list) > 0 {
		// A NAK that the link refuses is no worse than a lost one.
		c.sendControl(out, wire.KindNak, 0, c.arrivals.echo-wire.ToMicros(c.gaps.lateness), list)
	}
}

func hasRoom(list []byte) bool { return len(list)+8 <= maxControlBytes }

// reportFront lists the first run that the queue's front gap still lacks, moves
// that run to the back of the reported queue, and returns its length.
func (c *Conn) reportFront(now time.Duration, queue *buffer.Ring[gap], list []byte) ([]byte, uint64) {
	r, front := &c.receiver, queue.At(0)
	from := r.buf.NextMissing(min(max(front.from, r.next), front.to), front.to)
	to := r.buf.NextPresent(from, front.to)
	if front.from = to; to == front.to {
		queue.Pop()
	}
	if from == to {
		return list, 0
	}
	c.gaps.reported.Push(gap{from, to, now})
	isn := c.session.ReceiveISN
	return wire.AppendLoss(list, wire.Range{First: isn.Add(from), Last: isn.Add(to - 1)}), to - from
}
