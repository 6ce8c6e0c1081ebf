package engine

import (
	"math"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
	"github.com/xdpudt/xdpudt/pacing"
)

const (
	// pacingSlack covers a late wake-up. Making up for more would fill the
	// path's queue behind the controller's back.
	pacingSlack = 2 * time.Millisecond
	// capSlack lets a capped rate hold its average through scheduling stalls.
	capSlack = 100 * time.Millisecond
	// capBurstTime of a capped rate may leave together, so that few wake-ups carry
	// it. A shallow queue cannot take that, so bursts are of the usual length for
	// shortBurstsFor after any repair.
	capBurstTime, shortBurstsFor = time.Millisecond, 10 * time.Second
	// pairInterval is the distance between probe pairs, in packets.
	pairInterval = 16
)

// record describes a packet from when it is first sent until it is acknowledged.
type record struct {
	offset  uint64 // in the stream
	sentAt  time.Duration
	word    wire.MessageWord
	size    uint16
	resends uint8 // stops at its maximum
	queued  bool  // waiting in recovery.queue
}

// sender cuts the written bytes into packets and sends them in paced bursts.
// acked <= reached <= next always holds.
type sender struct {
	buf          buffer.Send
	records      buffer.Ring[record] // of packets acked to next
	payloadBytes int                 // below the session's if the path is narrower
	offset       uint64              // first byte not yet in a packet
	queueBytes   int                 // how far the writer may run ahead of offset

	acked     uint64 // first packet not acknowledged
	reached   uint64 // first packet beyond all the peer has seen or missed
	next      uint64 // first packet not sent
	peerLimit uint64 // first packet beyond the peer's window

	pacer, capPacer  pacing.Pacer
	late             lateness
	shortBurstsUntil time.Duration
	// bookedBytes of the shared cap are ours from bookedAt. A packet may
	// overdraw them.
	bookedBytes int
	bookedAt    time.Duration

	refused    bool // the link took less than the last burst
	limit      Limit
	limitSince time.Duration
	limited    LimitTimes
}

func (s *sender) record(n uint64) *record { return s.records.At(int(n - s.acked)) }

// offsetOf returns where packet n starts, for n from acked to next.
func (s *sender) offsetOf(n uint64) uint64 {
	if n == s.next {
		return s.offset
	}
	return s.record(n).offset
}

func (s *sender) unsentBytes() int { return int(s.buf.End() - s.offset) }

// sentBefore returns the payload of the packets before n, for n from acked to next.
// That is less than their offset by the expired messages that were never sent.
func (c *Conn) sentBefore(n uint64) uint64 {
	s := &c.sender
	if n == s.next || c.outbox.skippedBytes == 0 {
		return s.offsetOf(n) - c.outbox.skippedBytes
	}
	rec := s.record(n)
	m := c.outbox.find(rec.word)
	return m.sentBefore + min(rec.offset-m.start, m.sentBytes)
}

// packetsSince measures what was sent from packet n on, in full packets.
func (c *Conn) packetsSince(n uint64) float64 {
	return float64(c.sentBefore(c.sender.next)-c.sentBefore(n)) / float64(c.sender.payloadBytes)
}

func (c *Conn) inFlight() float64 {
	return c.packetsSince(c.sender.reached) + float64(c.recovery.travelling.Len())
}

// roomIn returns how many more packets may start under a window of which some is used.
func roomIn(window, used float64) int {
	if window == 0 {
		return MaxWindow
	}
	return int(math.Ceil(window - used))
}

// nextSend returns what holds the next data packet back, and until when.
func (c *Conn) nextSend() (Limit, time.Duration) {
	s, d := &c.sender, &c.control.decision
	resend := c.recovery.queue.Len() > 0
	switch {
	case resend && c.recovery.forced > 0:
		return LimitPacing, s.pacer.Next()
	case !resend && s.unsentBytes() == 0 && c.bufferFull():
		return LimitPeerWindow, Never
	case !resend && s.unsentBytes() == 0:
		return LimitApplication, Never
	case !resend && (s.next >= s.peerLimit || c.awaitsHost()):
		return LimitPeerWindow, Never
	case roomIn(d.Window, c.inFlight()) <= 0:
		return LimitCongestionWindow, Never
	case resend:
		return LimitPacing, s.pacer.Next()
	case roomIn(d.Unacked, c.packetsSince(s.acked)) <= 0:
		return LimitCongestionWindow, Never
	}
	if capAt := max(s.capPacer.Next(), s.bookedAt); capAt > s.pacer.Next() && c.capped() {
		return LimitRateCap, capAt
	}
	return LimitPacing, s.pacer.Next()
}

func (c *Conn) capped() bool { return c.cfg.MaxBytesPerSecond > 0 || c.cfg.SharedCap.active() }

// sendBurst sends what the pacer and the windows allow, repairs first.
func (c *Conn) sendBurst(now time.Duration, out Output, limit int) int {
	s := &c.sender
	c.chargeLimit(now)
	sent := 0
	s.refused = false
	if _, at := c.nextSend(); at <= now {
		if s.limit < LimitPacing || s.limit == LimitRateCap {
			s.pacer.Resume(now)
		}
		// A late driver spends the cap's credit at once, so it earns none while a window holds it.
		if s.limit == LimitApplication || s.late.on() && s.limit < LimitPacing {
			s.capPacer.Resume(now)
		}
		burst := min(c.control.burst, max(roomIn(c.control.decision.Window, c.inFlight()), c.recovery.forced))
		if limit > 0 {
			burst = min(burst, limit)
		}
		resent, resentBytes := c.sendRepairs(now, out, burst)
		if resent > 0 {
			s.shortBurstsUntil = now + shortBurstsFor
		}
		fresh, freshBytes := c.sendFresh(now, out, burst-resent)
		sent = resent + fresh
		s.pacer.Charge(now, c.pathBytes(sent, resentBytes+freshBytes))
		c.traffic.PacketsSent += uint64(sent)
		c.control.sentBytes += resentBytes + freshBytes
	}

	held, at := c.nextSend()
	if at <= now && s.pacer.Behind(now) && (!c.capped() || s.capPacer.Behind(now) && s.bookedAt <= now) {
		held = LimitHost
	}
	s.limit = held
	return sent
}

// pathBytes is what so many packets with so much payload take on the path.
func (c *Conn) pathBytes(packets, payloadBytes int) int {
	return payloadBytes + packets*c.cfg.OverheadBytes
}

// chargeLimit books the time since the last burst to whatever held it back.
func (c *Conn) chargeLimit(now time.Duration) {
	s := &c.sender
	lost := c.loseTime(now)
	s.limited[LimitHost] += lost
	s.limited[s.limit] += now - s.limitSince - lost
	s.limitSince = now
}

// freshQuota returns how many new packets, of at most n, may start now.
func (c *Conn) freshQuota(now time.Duration, n int) int {
	s := &c.sender
	if n <= 0 || s.unsentBytes() == 0 || s.next >= s.peerLimit || s.capPacer.Next() > now {
		return 0
	}
	n = min(n, c.capBurst(now), roomIn(c.control.decision.Unacked, c.packetsSince(s.acked)))
	if !c.cfg.SharedCap.active() {
		c.Rebook()
		return n
	}
	if s.bookedBytes <= 0 {
		bytes, from := c.cfg.SharedCap.book(now, s.unsentBytes()-s.bookedBytes, s.payloadBytes)
		s.bookedBytes += bytes
		s.bookedAt = from
	}
	if s.bookedAt > now {
		return 0
	}
	return min(n, (s.bookedBytes+s.payloadBytes-1)/s.payloadBytes)
}

// sendFresh sends up to n new packets, and one more rather than split a probe pair.
func (c *Conn) sendFresh(now time.Duration, out Output, n int) (packets, bytes int) {
	s := &c.sender
	if n = c.freshQuota(now, n); n > 0 {
		n = c.hostQuota(now, n)
	}
	if n <= 0 {
		return 0, 0
	}
	if s.acked == s.next {
		c.recovery.restart(now)
	}
	if c.session.SendISN.Add(s.next+uint64(n))%pairInterval == 1 {
		n++
	}
	stamp := c.stamp(now)
	for packets < n && s.next < s.peerLimit {
		body, word := c.cutPacket(now)
		if !c.session.Extended && packets == n-1 && len(body) == s.payloadBytes && c.fillsWindow(word) {
			// libudt acknowledges a short packet at once, and a full one as
			// much as 100 ms later if nothing follows it.
			body = body[:len(body)-1]
		}
		if len(body) == 0 || !c.sendNext(now, out, word, stamp, body) {
			s.refused = len(body) > 0
			break
		}
		s.records.Push(record{offset: s.offset, sentAt: now, word: word, size: uint16(len(body))})
		s.next++
		s.offset += uint64(len(body))
		if c.session.Messages {
			c.outbox.sent(s.next-1, word, len(body))
		}
		packets++
		bytes += len(body)
	}
	s.capPacer.Charge(now, bytes)
	s.bookedBytes -= bytes
	c.traffic.BytesSent += uint64(bytes)
	c.adaptQueue()
	return packets, bytes
}

// fillsWindow reports whether the controller's window has no room after one
// more packet, which could be shortened without moving a message's end.
func (c *Conn) fillsWindow(word wire.MessageWord) bool {
	s, d := &c.sender, &c.control.decision
	return (!c.session.Messages || word&wire.MessageLast == 0) &&
		min(roomIn(d.Window, c.inFlight()), roomIn(d.Unacked, c.packetsSince(s.acked))) <= 1
}

// cutPacket returns the next packet's payload, which is empty if there is none.
func (c *Conn) cutPacket(now time.Duration) ([]byte, wire.MessageWord) {
	if c.session.Messages {
		return c.cutMessagePacket(now)
	}
	s := &c.sender
	if s.unsentBytes() == 0 {
		return nil, 0
	}
	// A stream's receiver ignores the word, so each packet is its own message.
	return s.buf.Slice(s.offset, s.payloadBytes), wire.MessageFirst | wire.MessageLast | wire.NthMessage(s.next)
}

// sendNext sends the next new packet, behind a report if one may ride.
func (c *Conn) sendNext(now time.Duration, out Output, word wire.MessageWord, stamp wire.Micros, body []byte) bool {
	if c.mayRide(now, len(body)) {
		return c.sendWithRider(now, out, word, stamp, body)
	}
	return c.sendData(out, c.sender.next, word, stamp, body)
}

func (c *Conn) dataHeader(n uint64, word wire.MessageWord, stamp wire.Micros) wire.Header {
	return wire.Header{Lead: uint32(c.session.SendISN.Add(n)), Info: uint32(word), Stamp: stamp, Dest: c.session.PeerID}
}

func (c *Conn) sendData(out Output, n uint64, word wire.MessageWord, stamp wire.Micros, body []byte) bool {
	c.dataHeader(n, word, stamp).Put(&c.head)
	c.mtu.noteSent(len(body))
	return out.Send(c.head[:], body)
}

// SetMaxRate caps new payload. Zero lifts the cap.
func (c *Conn) SetMaxRate(now time.Duration, bytesPerSecond float64) {
	c.cfg.MaxBytesPerSecond = bytesPerSecond
	c.sender.capPacer.SetRate(now, bytesPerSecond)
}

// capBurst returns how many new packets the cap lets leave together.
func (c *Conn) capBurst(now time.Duration) int {
	if c.cfg.MaxBytesPerSecond <= 0 {
		return maxBurst
	}
	packetsPerSecond := c.cfg.MaxBytesPerSecond / float64(c.sender.payloadBytes)
	if now < c.sender.shortBurstsUntil {
		return pacing.Burst(packetsPerSecond)
	}
	return int(min(max(packetsPerSecond*capBurstTime.Seconds(), 1), lightAckPackets))
}
