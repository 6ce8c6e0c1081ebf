package engine

import (
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// riders saves a conversation half of its packets: the report that is owed
// rides in front of the next short data packet, in the same datagram.
type riders struct {
	// mostBytes is the largest payload that a report may ride on. It is zero
	// until the peer has said that it understands.
	mostBytes int
	// latest is one more than the number of the last packet that had a rider, which left at rodeAt.
	latest uint64
	rodeAt time.Duration
	// conversing is true if this end lately answered data within an ackDelay.
	conversing bool
	// takenAt is when the driver last handed over new data, which may be long after it came.
	takenAt time.Duration
}

// onPeerFlags notes whether the peer takes riders.
func (r *riders) onPeerFlags(flags wire.Flags, payloadBytes int) {
	if r.mostBytes == 0 && flags&wire.FlagTakesRiders != 0 {
		r.mostBytes = payloadBytes - wire.RiderBytes
	}
}

// onResent keeps riders to what any path carries, once one may have been lost.
// Repairs go without, so a path too narrow only for riders would never be found out.
func (r *riders) onResent(n uint64, payloadBytes int) {
	const safeBytes = MinMSS - MSSOverhead - wire.RiderBytes
	if n < r.latest && payloadBytes > safeBytes && payloadBytes <= r.mostBytes {
		r.mostBytes = safeBytes
	}
}

// awaitsAnswer reports whether a new packet seems part of something that will be
// answered: among its first few, or the short one that ends it.
func (c *Conn) awaitsAnswer(payloadBytes int) bool {
	const few = 8
	return c.riders.conversing && (payloadBytes < c.session.PayloadBytes || c.acks.pendingPackets+1 < few)
}

// mayRide reports whether a report is to ride on a new packet. A ping has to
// follow the burst that it tells of, and a confirmation needs a number.
func (c *Conn) mayRide(now time.Duration, payloadBytes int) bool {
	a := &c.acks
	if payloadBytes > min(c.riders.mostBytes, c.sender.payloadBytes-wire.RiderBytes) {
		return false
	}
	c.riders.conversing = a.arrivedAt != 0 && now-c.riders.takenAt < c.ackDelay()
	// In a quick exchange of small packets, one report in several will do.
	worthwhile := now-c.riders.rodeAt >= c.ackDelay()/4 || a.pendingBytes >= c.session.PayloadBytes
	return a.dueAt != Never && worthwhile && !a.ping && !a.confirm
}

// sendWithRider sends the next new packet behind a report. That asks for no ACK2, since
// the packet itself measures the round trip.
func (c *Conn) sendWithRider(now time.Duration, out Output, word wire.MessageWord, stamp wire.Micros, body []byte) bool {
	if a := &c.acks; a.pendingPackets > 0 && now >= a.numberedAt+cc.SYN {
		c.measureArrivals(now)
		a.numberedAt = now
	}
	n, limit := c.sender.next, c.windowLimit()
	report := c.makeAck(now, limit, wire.FlagRides)
	head := wire.Header{Lead: uint32(wire.KindAck), Stamp: stamp, Dest: c.session.PeerID}.Append(c.scratch[:0])
	head = c.dataHeader(n, word, stamp).Append(report.Append(head))
	if !out.Send(head, body) {
		return false
	}
	c.mtu.noteSent(len(body))
	c.riders.latest, c.riders.rodeAt = n+1, now
	c.acked(now, limit)
	return true
}

// onRidden takes the data packet behind a report, and reports whether it was valid.
func (c *Conn) onRidden(now time.Duration, in *Input, packet []byte) bool {
	h, body, ok := wire.Parse(packet)
	return ok && h.IsData() && (c.closing.phase >= phaseResetting || c.onData(now, in, h, body))
}
