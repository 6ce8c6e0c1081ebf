package engine

import (
	"math"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

const (
	// maxUnconfirmed ACKs are remembered for their ACK2.
	maxUnconfirmed = 1024
	// maxAckRepeats ends the repeats to a peer that never sends ACK2.
	maxAckRepeats = 16
	// safePiggybackBytes is the payload that has space for an ACK on any path.
	safePiggybackBytes = MinMSS - MSSOverhead - wire.PiggybackBytes
)

type sentAck struct {
	number uint32
	at     time.Duration
}

// acknowledger builds and sends ACKs and NAKs, when the receiver's timers say so.
// An extended ACK also carries pings and the state of both streams. One that is
// owed is piggybacked on the next short data packet, which halves a conversation's packets.
type acknowledger struct {
	*path
	r           *receiver
	q           *sendQueue
	pingDue     bool
	creditBytes int // what we offer of our socket

	number        uint32
	unconfirmed   buffer.Ring[sentAck]
	repeatAt      time.Duration // of the last numbered ACK, until its ACK2
	repeats       int
	measuredBytes uint64 // BytesReceived at the last measure

	// piggybackBytes is the largest payload that may carry an ACK. It is zero
	// until the peer has said that it understands.
	piggybackBytes int
	// The last packet that carried one left at piggybackedAt, and comes before piggybackedEnd.
	piggybackedAt  time.Duration
	piggybackedEnd uint64
}

func (a *acknowledger) init(r *receiver, q *sendQueue) {
	*a = acknowledger{path: r.path, r: r, q: q, repeatAt: Never}
	if a.session.Proves {
		a.onPeerFlags(wire.FlagTakesPiggyback) // as all do that give tokens
	}
}

func (a *acknowledger) onPeerFlags(flags wire.Flags) {
	if a.piggybackBytes == 0 && flags&wire.FlagTakesPiggyback != 0 {
		a.piggybackBytes = a.session.PayloadBytes - wire.PiggybackBytes
	}
}

// ping asks an xdpudt peer for an ACK, and tells it how far we have sent.
func (a *acknowledger) ping() { a.pingDue, a.r.ack.dueAt = true, 0 }

// sendDue sends an ACK if one is due.
func (a *acknowledger) sendDue(now time.Duration, out Output) {
	t, repeat := &a.r.ack, now >= a.repeatAt
	if now < t.dueAt && !repeat {
		return
	}
	news := t.pendingPackets > 0
	if news && t.dueAt > 0 {
		t.conversing = false // no answer came in time
	}
	if a.session.Proves && t.sentAt == 0 {
		t.confirm = true // the proof goes alone, so no retransmission of data would repeat it
	}
	numbered := repeat || t.confirm || now >= t.numberedAt+cc.SYN && (news || !a.session.Extended)
	if !numbered && !a.session.Extended {
		a.sendLight(now, out)
		return
	}
	if numbered && news {
		a.measure(now)
	}
	if !a.send(now, out, numbered, 0) || !numbered {
		return
	}
	// Only an ACK2 proves that the peer has our window, so the ACK is repeated.
	// An xdpudt sender pings instead, except for a window that just opened.
	a.repeats++
	if !repeat {
		a.repeats = 0
	}
	if a.repeats >= maxAckRepeats {
		a.repeatAt = Never
	} else if !a.session.Extended || t.confirm || repeat {
		a.repeatAt = now + a.probeTimeout(a.repeats)
		if a.hostRTT.smoothed == 0 {
			// libudt drops what reaches it as it connects, and falls to 16
			// packets a second unless an ACK gets through within 300 ms.
			a.repeatAt = min(a.repeatAt, now+cc.SYN<<a.repeats)
		}
	}
	t.confirm = false
}

func (a *acknowledger) sendLight(now time.Duration, out Output) {
	t := &a.r.ack
	if t.pendingPackets >= lightAckPackets {
		ack := wire.Ack{Form: wire.AckLight, Next: a.session.ReceiveISN.Add(a.r.next)}
		if !a.sendControl(out, wire.KindAck, 0, 0, ack.Append(a.scratch[:0])) {
			return
		}
		t.pendingPackets = 1 // the full ACK is still owed
	}
	t.everyBytes = math.MaxInt32
	t.disarm()
	t.schedule(now)
}

// sendNaks sends a NAK if one is due. The peer was last heard at heardAt.
func (a *acknowledger) sendNaks(now time.Duration, out Output, heardAt time.Duration) {
	if now < a.r.gaps.wake(heardAt) {
		return
	}
	if !a.session.Extended && a.number == 0 {
		// A NAK that comes before any rate sample drops libudt to 16 packets a second.
		a.r.ack.dueAt, a.r.ack.confirm = now, true
		a.sendDue(now, out)
	}
	if list := a.r.gaps.appendDue(now, heardAt, a.scratch[:0]); len(list) > 0 {
		// A NAK that the link refuses is no worse than a lost one.
		a.sendControl(out, wire.KindNak, 0, a.r.arrivals.echo-wire.ToMicros(a.r.gaps.lateness), list)
	}
}

// measure runs about once per SYN while data arrives.
func (a *acknowledger) measure(now time.Duration) {
	over := max(now-a.r.ack.numberedAt, cc.SYN)
	packets := float64(a.traffic.BytesReceived-a.measuredBytes) / float64(a.session.PayloadBytes)
	a.measuredBytes = a.traffic.BytesReceived
	a.r.arrivals.estimate()
	a.r.tuneWindow(packets, over)
	if a.session.Extended {
		a.r.ack.tune(packets, over)
	}
}

// send sends a full ACK, or an extended one with the flags that our state implies and any given.
func (a *acknowledger) send(now time.Duration, out Output, numbered bool, flags wire.Flags) bool {
	limit := a.r.windowLimit()
	ack, number := a.build(now, limit, flags), uint32(0)
	if numbered {
		number = a.number%math.MaxInt32 + 1
	}
	if !a.sendControl(out, wire.KindAck, number, a.stamp(now), ack.Append(a.scratch[:0])) {
		return false
	}
	a.onSent(now, limit)
	if numbered {
		if a.unconfirmed.Len() == maxUnconfirmed {
			a.unconfirmed.Pop()
		}
		a.number, a.r.ack.numberedAt = number, now
		a.unconfirmed.Push(sentAck{number, now})
	}
	return true
}

// mayPiggyback reports whether a new packet is to carry an ACK. A ping has to
// follow the burst that it tells of, and a confirmation needs a number.
func (a *acknowledger) mayPiggyback(now time.Duration, payloadBytes int) bool {
	if payloadBytes > min(a.piggybackBytes, a.payloadBytes-wire.PiggybackBytes) {
		return false
	}
	t := &a.r.ack
	t.conversing = t.arrivedAt != 0 && now-t.takenAt < a.ackDelay()
	// In a quick exchange of small packets, one ACK in several will do.
	worthwhile := now-a.piggybackedAt >= a.ackDelay()/4 || t.pendingBytes >= a.session.PayloadBytes
	return t.dueAt != Never && worthwhile && !a.pingDue && !t.confirm
}

// sendPiggybacked sends the next new packet behind an ACK. That asks for no ACK2, since
// the packet itself measures the round trip.
func (a *acknowledger) sendPiggybacked(now time.Duration, out Output, data wire.Header, payload []byte) bool {
	if t := &a.r.ack; t.pendingPackets > 0 && now >= t.numberedAt+cc.SYN {
		a.measure(now)
		t.numberedAt = now
	}
	limit := a.r.windowLimit()
	ack := a.build(now, limit, wire.FlagPiggybacked)
	head := wire.Header{Lead: uint32(wire.KindAck), Stamp: data.Stamp, Dest: data.Dest}.Append(a.scratch[:0])
	if !out.Send(data.Append(ack.Append(head)), payload) {
		return false
	}
	a.piggybackedAt, a.piggybackedEnd = now, a.q.next+1
	a.onSent(now, limit)
	return true
}

// onRetransmitted keeps piggybacked ACKs to what any path carries, once one may have been lost.
// Retransmissions go without, so a path too narrow only for the ACK would never be found out.
func (a *acknowledger) onRetransmitted(n uint64, payloadBytes int) {
	if n < a.piggybackedEnd && payloadBytes > safePiggybackBytes && payloadBytes <= a.piggybackBytes {
		a.piggybackBytes = safePiggybackBytes
	}
}

// build describes a window that ends at limit.
func (a *acknowledger) build(now time.Duration, limit uint64, flags wire.Flags) wire.Ack {
	r, packetBits := a.r, 8*float64(a.agreedPacketBytes())
	ack := wire.Ack{
		Form:        wire.AckFull,
		Next:        a.session.ReceiveISN.Add(r.next),
		RTT:         wire.ToMicros(a.hostRTT.mean()),
		RTTVar:      wire.ToMicros(a.hostRTT.variance),
		Window:      int32(max(limit-r.next, plainMinWindow)),
		ArrivalRate: int32(math.Ceil(min(r.arrivals.rate/packetBits, maxRate))),
		Capacity:    int32(math.Ceil(min(r.arrivals.capacity/packetBits, maxRate))),
	}
	if !a.session.Extended {
		return ack
	}
	ack.Form, ack.Window = wire.AckExtended, int32(limit-r.next)
	ack.Reached = a.session.ReceiveISN.Add(max(r.reached, r.refused))
	ack.Echo, ack.Hold = r.arrivals.echo, wire.ToMicros(min(now-r.arrivals.echoAt, maxRTT))
	if r.ack.arrivedAt != 0 {
		ack.Arrived = a.stamp(r.ack.arrivedAt)
	}
	ack.Bytes, ack.Marks = uint32(a.traffic.BytesReceived), r.ack.marks
	ack.SendNext = a.session.SendISN.Add(a.q.next)
	ack.Flags = flags | wire.FlagTakesPiggyback | wire.CreditFlags(a.creditBytes) | wire.VerifiedFlags(r.arrivals.verified) |
		flagIf(a.pingDue, wire.FlagPing) |
		flagIf(a.q.finSent, wire.FlagFin) | flagIf(r.receivedAll(), wire.FlagFinished) |
		flagIf(r.closed, wire.FlagClosed) | flagIf(r.closedUnread, wire.FlagUnread) |
		flagIf(r.readerAway(), wire.FlagAway) | flagIf(a.q.buf.Held(), wire.FlagHeld)
	return ack
}

func flagIf(set bool, flag wire.Flags) wire.Flags {
	if set {
		return flag
	}
	return 0
}

// onSent follows the sending of what build made.
func (a *acknowledger) onSent(now time.Duration, limit uint64) {
	a.pingDue = false
	a.r.ack.disarm()
	a.r.ack.pendingPackets, a.r.ack.sentAt = 0, now
	a.r.onAdvertised(now, limit)
}

func (a *acknowledger) onAck2(now, at time.Duration, number uint32) {
	if a.unconfirmed.Len() == 0 {
		return
	}
	i := (int64(number) - int64(a.unconfirmed.At(0).number) + math.MaxInt32) % math.MaxInt32
	if i >= int64(a.unconfirmed.Len()) {
		return
	}
	for range i {
		a.unconfirmed.Pop()
	}
	sentAt := a.unconfirmed.Pop().at
	a.hostRTT.add(now - sentAt)
	// The sample includes the peer's delay in answering, so our data's are better.
	if a.sampledAt == 0 || now-a.sampledAt > 10*cc.SYN+2*a.hostRTT.mean() {
		a.pathRTT.add(at - sentAt)
	}
	if a.unconfirmed.Len() == 0 {
		a.repeatAt = Never
	}
}
