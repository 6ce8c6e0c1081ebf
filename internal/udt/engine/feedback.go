package engine

import (
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// staleSpan is how far behind the newest report one may be and count as
// reordered. Further back, the newest one's timestamp is taken to be wrong.
const staleSpan = time.Second

// libudt's estimates are made-up starting values until it has had this many
// packets, and this many pairs.
const presetArrivals, presetPairs = 32, 33

// lastReport is the newest report from an xdpudt peer, whose totals wrap.
type lastReport struct {
	stamp, echo, arrived wire.Micros
	bytes, marks         uint32
	// passedOffset is where in the stream the reports have reached.
	passedOffset uint64
	// transit is a packet's arrival on the peer's clock less its departure on
	// ours, without the wrap.
	transit time.Duration
}

// onAck reports whether the acknowledgement was valid.
func (c *Conn) onAck(now time.Duration, in *Input, h wire.Header, body []byte) bool {
	s := &c.sender
	a, ok := wire.ParseAck(body)
	number := a.Next.Number(c.session.SendISN, s.acked)
	if !ok || number < 0 || number > int64(s.next) || a.Window < 0 ||
		c.session.Extended && a.Form != wire.AckReport {
		return false
	}
	n := uint64(number)
	if a.Form != wire.AckLight && (h.Info != 0 || !c.session.Extended) {
		c.recovery.ack2, c.recovery.ack2Due = h.Info, true
	}
	if c.session.Extended {
		c.riders.onPeerFlags(a.Flags, c.session.PayloadBytes)
		c.claim.onPeerFlags(a.Flags)
		c.onReport(now, in.At, h.Stamp, n, &a)
		c.settleClaim(now, c.claim.asked)
		return a.Flags&wire.FlagRides == 0 || c.onRidden(now, in, body[wire.AckReport:])
	}
	if n >= s.acked {
		c.onPlainAck(now, in.At, n, &a)
	}
	return true
}

// onReport takes an xdpudt peer's acknowledgement of the packets before n.
func (c *Conn) onReport(now, at time.Duration, stamp wire.Micros, n uint64, a *wire.Ack) {
	s, r := &c.sender, &c.recovery
	if behind := r.report.stamp.Sub(stamp); behind > 0 && behind < staleSpan || n < s.acked && !c.sendEnded() {
		return
	}
	last := r.report
	r.report = lastReport{stamp, a.Echo, a.Arrived, a.Bytes, a.Marks, last.passedOffset, last.transit}
	r.report.transit += (stamp - a.Hold - a.Echo).Sub(wire.ToMicros(last.transit))

	if !c.sendEnded() {
		bytes := int(int32(a.Bytes - last.bytes))
		if bytes > 0 && uint64(bytes) <= s.offset-s.offsetOf(s.acked) {
			over := a.Arrived.Sub(last.arrived)
			if last.arrived == 0 {
				over = 0 // the first report has no start to measure from
			}
			c.noteDelivery(bytes, c.withoutLostTime(bytes, a.Echo.Sub(last.echo), over))
			c.noteArrived(now, c.unstamp(now, a.Echo), bytes)
			r.progress(now)
			c.claim.onAcked(now)
		}
		if marks := int32(a.Marks - last.marks); marks > 0 && marks <= MaxWindow {
			c.control.feedback.Marked += int(marks)
			c.traffic.PacketsMarked += uint64(marks)
		}
		if sentAt := c.unstamp(now, a.Echo); a.Echo != last.echo || bytes > 0 {
			c.noteRTT(now, at, sentAt, a.Hold.Duration(), r.report.transit)
			r.land(sentAt + time.Microsecond)
			// Only a new packet shows the peer a gap, but a repair shows us.
			for s.reached < s.next && s.record(s.reached).sentAt < sentAt {
				s.reached++
			}
		}
		reached := uint64(min(max(a.Reached.Number(c.session.SendISN, s.acked), int64(s.acked)), int64(s.next)))
		s.reached = max(s.reached, reached)
		r.report.passedOffset = max(c.sentBefore(s.reached), last.passedOffset)
		c.notePassed(r.report.passedOffset - last.passedOffset + r.takeLanded())
		c.acknowledge(now, n, a)
	}
	c.arrivals.peerVerified, c.arrivals.peerTells = a.Flags.Verified()
	c.onFlags(now, at, stamp, a)
	if c.closing.phase == phaseOpen && !c.Unacked() {
		c.runController(now) // which is all that a turn would do
	}
}

// unstamp returns when we sent a timestamp, rounded down to a microsecond.
func (c *Conn) unstamp(now time.Duration, stamp wire.Micros) time.Duration {
	return now - (now-c.origin)%time.Microsecond - (c.stamp(now) - stamp).Duration()
}

// onPlainAck takes a plain UDT peer's acknowledgement of the packets before n.
func (c *Conn) onPlainAck(now, at time.Duration, n uint64, a *wire.Ack) {
	if c.sendEnded() {
		return
	}
	s, r := &c.sender, &c.recovery
	if n > s.reached {
		// An ACK that a repair set free says nothing about the round trip.
		if r.repairedBelow <= s.acked {
			sentAt := s.record(n - 1).sentAt
			c.noteRTT(now, at, sentAt, 0, at-sentAt)
		} else if s.reached == s.acked && r.expiries > 0 {
			// But with no loss reported, the timer may just be too short for the line.
			c.hostRTT.add(min(now-r.stuckSince, 2*c.hostRTT.bound()+cc.SYN))
		}
		c.inferDelivery(at, n, 0)
	}
	// libudt's application cannot read what only a light ACK has covered.
	if a.Form == wire.AckLight {
		return
	}
	wasShut := c.peerWindowShut()
	c.acknowledge(now, n, a)
	if wasShut && !c.peerWindowShut() {
		// What was sent into the full buffer was dropped without a NAK.
		for p := s.acked; p < min(s.next, s.acked+plainMinWindow); p++ {
			c.queueRepair(p)
		}
	}
}

// inferDelivery estimates what a plain peer has received, from its word that
// it has seen the packets before n, all but lostBytes of them.
func (c *Conn) inferDelivery(at time.Duration, n uint64, lostBytes int) {
	s, r := &c.sender, &c.recovery
	passed := c.sentBefore(n) - c.sentBefore(s.reached) + r.takeLanded()
	c.notePassed(passed)
	c.control.feedback.SeenSentAt = max(c.control.feedback.SeenSentAt, s.record(n-1).sentAt)
	c.noteDelivery(max(int(passed)-lostBytes, 0), at-max(r.inferredAt, s.record(s.reached).sentAt))
	s.reached, r.inferredAt = n, at
}

// acknowledge frees the packets before n, and takes the ACK's window and rates.
func (c *Conn) acknowledge(now time.Duration, n uint64, a *wire.Ack) {
	s := &c.sender
	if n > s.acked {
		for ; s.acked < n; s.acked++ {
			c.traffic.BytesAcked += uint64(s.records.Pop().size)
		}
		s.reached = max(s.reached, n)
		for queue := &c.recovery.queue; queue.Len() > 0 && *queue.At(0) < n; {
			queue.Pop()
		}
		c.releaseAcked()
		c.claim.onAcked(now)
		c.recovery.restart(now)
		c.control.news = true
	}
	if c.peerWindowShut() {
		c.recovery.stuckSince = now
	}
	s.peerLimit = n + uint64(min(int(a.Window), c.session.PeerWindow))
	if !c.session.Extended {
		// A plain peer may never announce that its window has reopened.
		s.peerLimit = max(s.peerLimit, n+1)
	}

	// The peer counts in the packets that the handshake agreed.
	scale := float64(c.session.PayloadBytes+c.cfg.OverheadBytes) / float64(c.packetBytes())
	if f := &c.control.feedback; a.Form >= wire.AckFull {
		if a.ArrivalRate > 0 && (c.session.Extended || s.reached > presetArrivals) {
			f.ArrivalRate = float64(a.ArrivalRate) * scale
		}
		if a.Capacity > 0 && (c.session.Extended || s.reached > presetPairs*pairInterval) {
			f.Capacity = float64(a.Capacity) * scale
		}
	}
}

func (c *Conn) releaseAcked() {
	offset := c.sender.offsetOf(c.sender.acked)
	c.sender.buf.Release(offset)
	c.outbox.release(offset)
}

// peerWindowShut reports whether the peer's buffer is full.
func (c *Conn) peerWindowShut() bool {
	s := &c.sender
	if c.session.Extended {
		return s.peerLimit <= s.acked
	}
	return s.peerLimit <= s.acked+plainMinWindow
}

// onNak reports whether the whole loss list was valid.
func (c *Conn) onNak(now, at time.Duration, h wire.Header, list []byte) bool {
	s := &c.sender
	if c.sendEnded() {
		return true
	}
	// A repeated NAK means that the repair was lost only if the repair should
	// have arrived by then. An xdpudt peer says how far it has seen.
	seenBefore := now - c.hostRTT.mean()
	if c.session.Extended {
		seenBefore = c.unstamp(now, h.Stamp)
	}
	budget := s.next - s.acked // no honest list names more packets
	for len(list) > 0 {
		r, rest, ok := wire.ParseLoss(list)
		first, last := r.First.Number(c.session.SendISN, s.acked), r.Last.Number(c.session.SendISN, s.acked)
		if !ok || first < 0 || first >= int64(s.next) || last < first {
			return false
		}
		list = rest
		from, to := max(uint64(first), s.acked), min(uint64(last)+1, s.next)
		if from >= to {
			continue
		}
		if to-from > budget {
			return false
		}
		budget -= to - from
		c.onMissing(now, at, from, to, seenBefore)
	}
	return true
}

// onMissing queues the repair of the packets in [from, to).
func (c *Conn) onMissing(now, at time.Duration, from, to uint64, seenBefore time.Duration) {
	s := &c.sender
	lostBytes := 0
	for n := from; n < to; n++ {
		rec := s.record(n)
		if n >= s.reached {
			lostBytes += int(rec.size)
		}
		// What a full buffer dropped is asked for again once there is room.
		if n < s.peerLimit && (rec.resends == 0 || rec.sentAt < seenBefore) && c.queueRepair(n) {
			c.noteLoss(n)
		}
	}
	if c.session.Extended {
		s.reached = max(s.reached, to)
	} else if to < s.next && to >= s.reached {
		// The packet after the gap is what revealed it.
		if rec := s.record(to); rec.resends == 0 {
			c.noteRTT(now, at, rec.sentAt, 0, at-rec.sentAt)
		}
		c.inferDelivery(at, to+1, lostBytes)
	}
}

func (c *Conn) sendAck2(out Output) {
	if r := &c.recovery; r.ack2Due && c.sendSignal(out, wire.KindAck2, r.ack2) {
		r.ack2Due = false
	}
}
