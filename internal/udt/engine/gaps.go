package engine

import (
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// reorderMemory is how long the tolerance for reordering stays up unaided.
const reorderMemory = 10 * time.Second

// gap is the packets in [from, to), some of which may have arrived since.
type gap struct {
	from, to uint64
	at       time.Duration // when it was found, or last reported
}

// gaps decides when to send NAKs. Both queues are in order of time, so only
// their fronts need looking at, and the receive buffer's bitmap says what is
// still missing.
type gaps struct {
	q               *receiveQueue
	fresh, reported buffer.Ring[gap]
	// lateness is the most that a packet was seen to fall behind its successors.
	lateness, latenessAt time.Duration
	// The newest packet that came in order, on the peer's clock and on ours.
	sent, arrived time.Duration
}

// missingUpTo records that the packets from reached up to end are missing, if there are any.
func (g *gaps) missingUpTo(at time.Duration, end uint64) {
	if end <= g.q.reached {
		return
	}
	for _, queue := range [...]*buffer.Ring[gap]{&g.fresh, &g.reported} {
		for queue.Len() > 0 && queue.At(0).to <= g.q.next {
			queue.Pop() // filled already, and only waiting to be found so
		}
	}
	g.fresh.Push(gap{g.q.reached, end, at})
	g.q.reached = end
}

// onLate learns from a packet that came after a later one. A retransmission carries
// a new timestamp, so only a packet that really was overtaken counts.
func (g *gaps) onLate(at, sent time.Duration) {
	if sent > g.sent {
		return
	}
	// The bound keeps one stray packet from delaying every retransmission.
	late := min((at-g.arrived)+(g.sent-sent), max(g.q.hostRTT.mean(), 5*cc.SYN))
	if late >= g.lateness/2 {
		g.lateness, g.latenessAt = max(g.lateness, late), at
	}
}

// reorderWait is how long a gap is given to fill by itself.
func (g *gaps) reorderWait() time.Duration {
	return max(min(g.q.hostRTT.mean()/8, time.Millisecond), g.lateness+g.lateness/4)
}

// nakInterval is the time between NAKs for one gap. An xdpudt sender can
// tell a repeat from a lost retransmission, so it is told often. Any other resends, and
// slows down, for each.
func (g *gaps) nakInterval() time.Duration {
	if g.q.session.Extended {
		return max(g.q.hostRTT.mean()/4, time.Millisecond)
	}
	return g.q.hostRTT.bound() + 2*cc.SYN
}

// repeatAt returns when a reported gap is due again. The repeats thin out
// while the peer is silent, since each would say what the last one did.
func (g *gaps) repeatAt(reportedAt, heardAt time.Duration) time.Duration {
	if silence := reportedAt - heardAt; silence >= 0 {
		return reportedAt + max(g.nakInterval(), min(2*(cc.SYN+silence), time.Second))
	}
	return reportedAt + g.nakInterval()
}

func (g *gaps) wake(heardAt time.Duration) time.Duration {
	at := Never
	if g.fresh.Len() > 0 {
		at = g.fresh.At(0).at + g.reorderWait()
	}
	if g.reported.Len() > 0 {
		at = min(at, g.repeatAt(g.reported.At(0).at, heardAt))
	}
	return at
}

// appendDue adds as many of the due gaps as fit to a NAK's list.
func (g *gaps) appendDue(now, heardAt time.Duration, list []byte) []byte {
	if now-g.latenessAt > reorderMemory {
		g.lateness, g.latenessAt = g.lateness/2, now
	}
	// Repeats that are nearly due go along, which saves packets and wake-ups.
	wait, early := g.reorderWait(), g.nakInterval()/4
	repeats := g.reported.Len()
	for g.fresh.Len() > 0 && g.fresh.At(0).at+wait <= now && hasSpace(list) {
		var missed uint64
		list, missed = g.reportFront(now, &g.fresh, list)
		g.q.traffic.PacketsMissed += missed
	}
	for repeats > 0 && g.repeatAt(g.reported.At(0).at, heardAt)-early <= now && hasSpace(list) {
		before := g.reported.Len()
		var missed uint64
		list, missed = g.reportFront(now, &g.reported, list)
		if missed == 0 || g.reported.Len() == before {
			repeats--
		}
	}
	return list
}

func hasSpace(list []byte) bool { return len(list)+8 <= maxControlBytes }

// reportFront lists the first run that the queue's front gap still lacks, moves
// that run to the back of the reported queue, and returns its length.
func (g *gaps) reportFront(now time.Duration, queue *buffer.Ring[gap], list []byte) ([]byte, uint64) {
	r, front := g.q, queue.At(0)
	from := r.buf.NextMissing(min(max(front.from, r.next), front.to), front.to)
	to := r.buf.NextPresent(from, front.to)
	front.from = to
	if to == front.to {
		queue.Pop()
	}
	if from == to {
		return list, 0
	}
	g.reported.Push(gap{from, to, now})
	isn := g.q.session.ReceiveISN
	return wire.AppendLoss(list, wire.Range{First: isn.Add(from), Last: isn.Add(to - 1)}), to - from
}
