package engine

import (
	"math"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

const (
	// lightAckPackets is the most data packets between two ACKs of any form.
	lightAckPackets = 64
	minAckDelay     = time.Millisecond
	// sparsePackets earn a report of 100 bytes, beyond the four of a round trip.
	// Those in flight bound the queue on a narrow way back, since it lengthens
	// the round trip, and the rest take under 1/200 of the data's rate.
	sparsePackets = 16
	// maxUnconfirmed ACKs are remembered for their ACK2.
	maxUnconfirmed = 1024
	// maxAckRepeats ends the repeats to a peer that never sends ACK2.
	maxAckRepeats = 16
)

type sentAck struct {
	number uint32
	at     time.Duration
}

// acks decides when to acknowledge. A plain peer gets a full ACK every SYN and
// light ones between. An xdpudt peer gets about four reports a round trip, of
// which one per SYN is numbered and so asks for an ACK2.
type acks struct {
	dueAt    time.Duration
	repeatAt time.Duration // of the last numbered ACK, until its ACK2
	repeats  int
	confirm  bool // the next ACK must be numbered
	ping     bool
	earned   bool   // by the data since the last, so that it goes before dueAt
	limit    uint64 // the window's end, as last advertised

	everyBytes                   int // payload that earns an ACK before its time
	pendingBytes, pendingPackets int
	arrivedAt                    time.Duration // of the latest new data
	marks                        uint32
	sentAt, spacing              time.Duration // of the latest report, and the least until the next timed one

	number      uint32
	numberedAt  time.Duration
	bytesThen   uint64 // BytesReceived at numberedAt
	unconfirmed buffer.Ring[sentAck]
	sampledAt   time.Duration // when our own data last measured the round trip
}

func (a *acks) soon(at time.Duration) { a.dueAt = min(a.dueAt, at) }

func (a *acks) wake() time.Duration {
	if a.earned {
		return 0
	}
	return a.dueAt
}

// stored notes new data. If that awaits an answer, the report waits for it too.
func (a *acks) stored(in *Input, bytes int, awaitsAnswer bool) {
	a.arrivedAt = in.At
	a.pendingBytes += bytes
	a.pendingPackets++
	if in.CE {
		a.marks++
	}
	a.earned = a.pendingBytes >= a.everyBytes && !awaitsAnswer || a.pendingPackets >= lightAckPackets
}

// ackDelay is the longest that data waits for an xdpudt end's report.
func (c *Conn) ackDelay() time.Duration { return min(max(c.hostRTT.mean()/4, minAckDelay), cc.SYN) }

func (c *Conn) scheduleAck(at time.Duration) {
	due := at + c.ackDelay()
	if c.session.Extended {
		due = max(due, c.acks.sentAt+c.acks.spacing)
	} else {
		due = max(due, c.acks.numberedAt+cc.SYN)
	}
	c.acks.soon(due)
}

// ping asks an xdpudt peer for a report, and tells it how far we have sent.
func (c *Conn) ping() { c.acks.ping, c.acks.dueAt = true, 0 }

func (c *Conn) sendAcks(now time.Duration, out Output) {
	a := &c.acks
	c.checkFin(now)
	repeat := now >= a.repeatAt
	if now < a.wake() && !repeat {
		return
	}
	news := a.pendingPackets > 0
	if news && a.wake() > 0 {
		c.riders.conversing = false // no answer came in time
	}
	if c.session.Proves && a.sentAt == 0 {
		a.confirm = true // the proof goes alone, so no data's repair would repeat it
	}
	numbered := repeat || a.confirm || now >= a.numberedAt+cc.SYN && (news || !c.session.Extended)
	if !numbered && !c.session.Extended {
		c.sendLightAck(now, out)
		return
	}
	if numbered && news {
		c.measureArrivals(now)
	}
	if !c.sendAck(now, out, numbered, 0) {
		return
	}
	if !numbered {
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
	} else if !c.session.Extended || a.confirm || repeat {
		a.repeatAt = now + c.retryAfter(a.repeats)
		if c.hostRTT.smoothed == 0 {
			// libudt drops what reaches it as it connects, and falls to 16
			// packets a second unless an ACK gets through within 300 ms.
			a.repeatAt = min(a.repeatAt, now+cc.SYN<<a.repeats)
		}
	}
	a.confirm = false
}

func (c *Conn) sendLightAck(now time.Duration, out Output) {
	a := &c.acks
	if a.pendingPackets >= lightAckPackets {
		ack := wire.Ack{Form: wire.AckLight, Next: c.session.ReceiveISN.Add(c.receiver.next)}
		if !c.sendControl(out, wire.KindAck, 0, 0, ack.Append(c.scratch[:0])) {
			return
		}
		a.pendingPackets = 1 // the full ACK is still owed
	}
	a.pendingBytes, a.everyBytes, a.dueAt, a.earned = 0, math.MaxInt32, Never, false
	c.scheduleAck(now)
}

// measureArrivals runs about once per SYN while data arrives.
func (c *Conn) measureArrivals(now time.Duration) {
	a := &c.acks
	c.arrivals.estimate()
	over := max(now-a.numberedAt, cc.SYN)
	packets := float64(c.traffic.BytesReceived-a.bytesThen) / float64(c.session.PayloadBytes)
	a.bytesThen = c.traffic.BytesReceived
	c.tuneWindow(packets, over)
	if c.session.Extended {
		perTrip := packets * float64(max(c.hostRTT.mean(), minAckDelay)) / float64(over)
		a.everyBytes = c.session.PayloadBytes * int(min(max(perTrip/4, 2), lightAckPackets))
		a.spacing = time.Duration(float64(c.hostRTT.mean()) / max(4, perTrip/sparsePackets))
	}
}

// sendAck sends a full ACK, or a report with the flags that our state implies
// and any given.
func (c *Conn) sendAck(now time.Duration, out Output, numbered bool, flags wire.Flags) bool {
	a, limit := &c.acks, c.windowLimit()
	ack, number := c.makeAck(now, limit, flags), uint32(0)
	if numbered {
		number = a.number%math.MaxInt32 + 1
	}
	if !c.sendControl(out, wire.KindAck, number, c.stamp(now), ack.Append(c.scratch[:0])) {
		return false
	}
	c.acked(now, limit)
	if numbered {
		if a.unconfirmed.Len() == maxUnconfirmed {
			a.unconfirmed.Pop()
		}
		a.number, a.numberedAt = number, now
		a.unconfirmed.Push(sentAck{number, now})
	}
	return true
}

// makeAck describes a window that ends at limit.
func (c *Conn) makeAck(now time.Duration, limit uint64, flags wire.Flags) wire.Ack {
	r := &c.receiver
	packetBits := 8 * float64(c.session.PayloadBytes+c.cfg.OverheadBytes)
	ack := wire.Ack{
		Form:        wire.AckFull,
		Next:        c.session.ReceiveISN.Add(r.next),
		RTT:         wire.ToMicros(c.hostRTT.mean()),
		RTTVar:      wire.ToMicros(c.hostRTT.variance),
		Window:      int32(max(limit-r.next, plainMinWindow)),
		ArrivalRate: int32(math.Ceil(min(c.arrivals.rate/packetBits, maxRate))),
		Capacity:    int32(math.Ceil(min(c.arrivals.capacity/packetBits, maxRate))),
	}
	if c.session.Extended {
		ack.Window = int32(limit - r.next)
		c.extendAck(now, &ack, flags)
	}
	return ack
}

// acked follows the sending of what makeAck made.
func (c *Conn) acked(now time.Duration, limit uint64) {
	a, r := &c.acks, &c.receiver
	a.dueAt, a.ping, a.earned, a.pendingBytes, a.pendingPackets, a.sentAt = Never, false, false, 0, 0, now
	a.limit, r.granted = limit, max(r.granted, limit)
	if upTo := min(r.refused, limit); upTo > r.reached {
		c.addGap(now, upTo) // there is room now for what was refused
	}
}

func (c *Conn) extendAck(now time.Duration, ack *wire.Ack, flags wire.Flags) {
	ack.Form = wire.AckReport
	ack.Reached = c.session.ReceiveISN.Add(max(c.receiver.reached, c.receiver.refused))
	ack.Echo, ack.Hold = c.arrivals.echo, wire.ToMicros(min(now-c.arrivals.echoAt, maxRTT))
	if c.acks.arrivedAt != 0 {
		ack.Arrived = c.stamp(c.acks.arrivedAt)
	}
	ack.Bytes, ack.Marks = uint32(c.traffic.BytesReceived), c.acks.marks
	ack.SendNext = c.session.SendISN.Add(c.sender.next)
	ack.Flags = flags | wire.FlagTakesRiders | c.closeFlags() | wire.RoomFlags(c.claim.ownBytes) | wire.VerifiedFlags(c.arrivals.verified)
	if c.acks.ping {
		ack.Flags |= wire.FlagPing
	}
}

func (c *Conn) onAck2(now, at time.Duration, number uint32) {
	a := &c.acks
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
	c.hostRTT.add(now - sentAt)
	// The sample includes the peer's delay in answering, so our data's are better.
	if a.sampledAt == 0 || now-a.sampledAt > 10*cc.SYN+2*c.hostRTT.mean() {
		c.pathRTT.add(at - sentAt)
	}
	if a.unconfirmed.Len() == 0 {
		a.repeatAt = Never
	}
}
