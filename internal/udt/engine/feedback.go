package engine

import (
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// staleSpan is how far behind the newest ACK one may be and count as
// reordered. Further back, the newest one's timestamp is taken to be wrong.
const staleSpan = time.Second

// libudt's estimates are made-up starting values until it has had this many
// packets, and this many pairs.
const presetArrivals, presetPairs = 32, 33

// lastAck is the newest extended ACK, whose totals wrap.
type lastAck struct {
	stamp, echo, arrived wire.Micros
	bytes, marks         uint32
	passedBytes          uint64 // of payload, before the packet that the ACKs have reached
	// oneWay is a packet's arrival on the peer's clock less its departure on ours, without the wrap.
	oneWay time.Duration
}

// admitAck reports whether an ACK is valid, and then owes it an ACK2 if it asks for one.
func (s *sender) admitAck(ackNumber uint32, a *wire.Ack) bool {
	if n := s.number(a.Next); n < 0 || n > int64(s.next) || a.Window < 0 || s.session.Extended && a.Form != wire.AckExtended {
		return false
	}
	if a.Form != wire.AckLight && (ackNumber != 0 || !s.session.Extended) {
		s.ack2, s.ack2Due = ackNumber, true
	}
	return true
}

func (s *sender) sendAck2(out Output) {
	s.ack2Due = s.ack2Due && !s.sendSignal(out, wire.KindAck2, s.ack2)
}

// onExtendedAck takes an xdpudt peer's ACK, and reports whether it is the newest.
func (s *sender) onExtendedAck(now, at time.Duration, stamp wire.Micros, a *wire.Ack) bool {
	last, n := s.lastAck, uint64(s.number(a.Next))
	if behind := last.stamp.Sub(stamp); behind > 0 && behind < staleSpan || n < s.acked && !s.ended() {
		return false
	}
	oneWay := last.oneWay + (stamp - a.Hold - a.Echo).Sub(wire.ToMicros(last.oneWay))
	s.lastAck = lastAck{stamp, a.Echo, a.Arrived, a.Bytes, a.Marks, last.passedBytes, oneWay}
	if s.ended() {
		return true
	}

	k, sentAt := &s.congestion, s.unstamp(now, a.Echo)
	bytes := int(int32(a.Bytes - last.bytes))
	if bytes > 0 && uint64(bytes) <= s.offset-s.offsetOf(s.acked) {
		over := a.Arrived.Sub(last.arrived)
		if last.arrived == 0 {
			over = 0 // the first ACK has no start to measure from
		}
		if s.pauses.lost > 0 {
			over = s.pauses.discount(k.timeFor(bytes), a.Echo.Sub(last.echo), over)
		}
		k.onDelivered(bytes, over)
		s.mtu.onDelivered(now, sentAt, bytes)
		s.recovery.progress(now)
		s.credit.onAcked(now)
	}
	if marks := int32(a.Marks - last.marks); marks > 0 && marks <= MaxWindow {
		k.feedback.Marked += int(marks)
		s.traffic.PacketsMarked += uint64(marks)
	}
	if a.Echo != last.echo || bytes > 0 {
		k.onRTT(now, at, sentAt, a.Hold.Duration(), oneWay)
		s.recovery.pass(sentAt + time.Microsecond)
		// Only a new packet shows the peer a gap, but a retransmission shows us.
		for s.reached < s.next && s.record(s.reached).sentAt < sentAt {
			s.reached++
		}
	}
	s.reached = max(s.reached, uint64(min(max(s.number(a.Reached), int64(s.acked)), int64(s.next))))
	s.lastAck.passedBytes = max(s.sentBefore(s.reached), last.passedBytes)
	k.onPassed(s.lastAck.passedBytes - last.passedBytes + s.recovery.takePassed())
	s.acknowledge(now, n, a)
	return true
}

// onPlainAck takes a plain UDT peer's ACK.
func (s *sender) onPlainAck(now, at time.Duration, a *wire.Ack) {
	r, n := &s.recovery, uint64(s.number(a.Next))
	if n < s.acked || s.ended() {
		return
	}
	if n > s.reached {
		// An ACK that a retransmission set free says nothing about the round trip.
		if r.resentBelow <= s.acked {
			sentAt := s.record(n - 1).sentAt
			s.congestion.onRTT(now, at, sentAt, 0, at-sentAt)
		} else if s.reached == s.acked && r.expiries > 0 {
			// But with no loss reported, the timer may just be too short for the line.
			s.hostRTT.add(min(now-r.stuckSince, 2*s.hostRTT.bound()+cc.SYN))
		}
		s.inferDelivery(at, n, 0)
	}
	// libudt's application cannot read what only a light ACK has covered.
	if a.Form == wire.AckLight {
		return
	}
	wasShut := s.peerWindowShut()
	s.acknowledge(now, n, a)
	if wasShut && !s.peerWindowShut() {
		// What was sent into the full buffer was dropped without a NAK.
		for p := s.acked; p < min(s.next, s.acked+plainMinWindow); p++ {
			r.markLost(p)
		}
	}
}

// inferDelivery estimates what a plain peer has received, from its word that
// it has seen the packets before n, all but lostBytes of them.
func (s *sender) inferDelivery(at time.Duration, n uint64, lostBytes int) {
	k, r := &s.congestion, &s.recovery
	passed := s.sentBefore(n) - s.sentBefore(s.reached) + r.takePassed()
	k.onPassed(passed)
	k.feedback.SeenSentAt = max(k.feedback.SeenSentAt, s.record(n-1).sentAt)
	k.onDelivered(max(int(passed)-lostBytes, 0), at-max(r.inferredAt, s.record(s.reached).sentAt))
	s.reached, r.inferredAt = n, at
}

// acknowledge frees the packets before n, and takes the ACK's window and rates.
func (s *sender) acknowledge(now time.Duration, n uint64, a *wire.Ack) {
	if n > s.acked {
		for ; s.acked < n; s.acked++ {
			s.traffic.BytesAcked += uint64(s.records.Pop().size)
		}
		s.reached = max(s.reached, n)
		s.releaseAcked()
		s.recovery.onAcked(now)
		s.credit.onAcked(now)
		s.congestion.news = true
	}
	if s.peerWindowShut() {
		s.recovery.stuckSince = now
	}
	s.peerLimit = n + uint64(min(int(a.Window), s.session.PeerWindow))
	if !s.session.Extended {
		// A plain peer may never announce that its window has reopened.
		s.peerLimit = max(s.peerLimit, n+1)
	}

	// The peer counts in the packets that the handshake agreed.
	scale := float64(s.agreedPacketBytes()) / float64(s.packetBytes())
	if f := &s.congestion.feedback; a.Form >= wire.AckFull {
		if a.ArrivalRate > 0 && (s.session.Extended || s.reached > presetArrivals) {
			f.ArrivalRate = float64(a.ArrivalRate) * scale
		}
		if a.Capacity > 0 && (s.session.Extended || s.reached > presetPairs*pairInterval) {
			f.Capacity = float64(a.Capacity) * scale
		}
	}
}

// onNak reports whether the whole loss list was valid.
func (s *sender) onNak(now, at time.Duration, stamp wire.Micros, list []byte) bool {
	if s.ended() {
		return true
	}
	// A repeated NAK means that the retransmission was lost only if that should
	// have arrived by then. An xdpudt peer says how far it has seen.
	seenBefore := now - s.hostRTT.mean()
	if s.session.Extended {
		seenBefore = s.unstamp(now, stamp)
	}
	budget := s.next - s.acked // no honest list names more packets
	for len(list) > 0 {
		r, rest, ok := wire.ParseLoss(list)
		first, last := s.number(r.First), s.number(r.Last)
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
		s.onMissing(now, at, from, to, seenBefore)
	}
	return true
}

// onMissing queues the packets in [from, to) for retransmission.
func (s *sender) onMissing(now, at time.Duration, from, to uint64, seenBefore time.Duration) {
	lostBytes := 0
	for n := from; n < to; n++ {
		rec := s.record(n)
		if n >= s.reached {
			lostBytes += int(rec.size)
		}
		// What a full buffer dropped is asked for again once there is space.
		if n < s.peerLimit && (rec.resends == 0 || rec.sentAt < seenBefore) && s.recovery.markLost(n) {
			s.congestion.onLoss(n)
		}
	}
	if s.session.Extended {
		s.reached = max(s.reached, to)
	} else if to < s.next && to >= s.reached {
		// The packet after the gap is what revealed it.
		if rec := s.record(to); rec.resends == 0 {
			s.congestion.onRTT(now, at, rec.sentAt, 0, at-rec.sentAt)
		}
		s.inferDelivery(at, to+1, lostBytes)
	}
}
