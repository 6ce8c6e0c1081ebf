package engine

import (
	"cmp"
	"math"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/host"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
	"github.com/xdpudt/xdpudt/pacing"
)

// This file says when a packet leaves. None leaves outside Transmit.
//
// A control packet leaves when its timer is due. NextWake lists the timers.
//
// Data leaves in bursts, one for each Transmit, with retransmissions first. A
// retransmission needs the congestion window and the pacer. A new packet also
// needs the peer's window, the rate caps, and flow-control credit if the peer is
// nearby. nextSend says when a burst may start, and sendBurst how long it is.

// Transmit runs the timers that are due, then sends any control packets and
// one burst of data. It returns the number of data packets sent.
func (c *Conn) Transmit(now time.Duration, out Output, quota host.Quota) int {
	s, k := &c.sender, &c.closing
	l := &c.liveness
	sent := 0
	s.congestion.minBurst = quota.MinBurstPackets
	c.acks.creditBytes = cmp.Or(quota.ReceiveBytes, c.acks.creditBytes)
	l.check(now, cmp.Or(quota.ReadAt, now))
	l.sendResponse(out)
	held := l.holdUntil > 0
	if k.phase == phaseOpen && !held {
		if s.recovery.check(now) {
			c.acks.ping()
		}
		s.runController(now)
		s.sendAck2(out)
		c.acks.sendNaks(now, out, l.heardAt)
		s.mtu.sendProbes(now, out)
		s.expireMessages(now, out)
		sent = s.sendBurst(now, out, quota.MaxBurstPackets)
		if sent > 0 || c.acks.pingDue {
			l.expectAnswer(now)
		}
		s.announceFin(now)
		c.acks.sendDue(now, out) // after the burst, so that a ping can tell of it
		l.sendKeepAlive(now, out)
	}
	k.advance(now, out, held)
	s.settleCredit(now)
	return sent
}

// NextWake returns when Transmit next has work. That may be in the past.
func (c *Conn) NextWake() time.Duration {
	s, r := &c.sender, &c.receiver
	k, l := &c.closing, &c.liveness
	switch {
	case l.responseDue && !c.Done():
		return 0
	case k.phase != phaseOpen:
		return k.nextAt // Bye, shutdown or reset
	case l.holdUntil > 0:
		return min(l.holdUntil, l.lingerTryAt()) // a libudt client is not ready for any packet
	case s.ack2Due || s.mtu.answerBytes > 0 || k.satisfied():
		return 0
	}
	_, dataAt := s.nextSend()
	return min(
		dataAt,
		r.ack.dueAt,            // an ACK: after the ACK delay, or at once for enough data, a ping or an opened window
		c.acks.repeatAt,        // a numbered ACK again, for want of its ACK2
		r.gaps.wake(l.heardAt), // a NAK: once reordering cannot explain a gap, and again while it stays
		s.timerWake(),          // the controller's tick, and the probe timeout
		s.mtu.nextAt,           // a probe of the path's MTU
		s.expiryWake(),         // a message drop
		s.credit.wake(),        // a look for credit that has expired
		l.wake(),               // a keep-alive, or giving up
		r.inbox.absenceWake(),  // the end of a reader's claim to memory
	)
}

// nextSend returns what holds the next data packet back, and until when.
func (s *sender) nextSend() (Limit, time.Duration) {
	resend := s.recovery.lost.Len() > 0
	switch {
	case resend && s.recovery.forced > 0:
		return LimitPacing, s.pacer.Next()
	case !resend && s.unsentBytes() == 0 && s.bufferSpace() <= 0:
		return LimitPeerWindow, Never
	case !resend && s.unsentBytes() == 0:
		return LimitApplication, Never
	case !resend && (s.next >= s.peerLimit || s.credit.blocked()):
		return LimitPeerWindow, Never
	case s.windowSpace() <= 0:
		return LimitCongestionWindow, Never
	case resend:
		return LimitPacing, s.pacer.Next()
	case s.unackedSpace() <= 0:
		return LimitCongestionWindow, Never
	case s.caps.next() > s.pacer.Next() && s.caps.active():
		return LimitRateCap, s.caps.next()
	}
	return LimitPacing, s.pacer.Next()
}

// windowSpace and unackedSpace return how many more packets the controller's two windows allow.
func (s *sender) windowSpace() int { return spaceIn(s.congestion.decision.Window, s.inFlight()) }

func (s *sender) unackedSpace() int {
	return spaceIn(s.congestion.decision.Unacked, s.packetsSince(s.acked))
}

func spaceIn(window, used float64) int {
	if window == 0 {
		return MaxWindow
	}
	return int(math.Ceil(window - used))
}

// burstPackets returns how many packets may leave back to back under the controller's decision.
func (k *congestion) burstPackets() int {
	d := &k.decision
	burst := min(d.Burst, maxBurst)
	if d.Burst <= 0 {
		burst = max(pacing.Burst(d.Rate), k.minBurst)
	}
	if d.Rate > 0 {
		// Retransmissions wait out the gap after a burst, so a long one would pass for a stall.
		burst = min(burst, max(1, int(min(d.Rate*k.keepAliveInterval().Seconds()/2, maxBurst))))
	}
	return burst
}

// sendBurst sends one burst if it is due, of about maxPackets at most unless that is zero.
func (s *sender) sendBurst(now time.Duration, out Output, maxPackets int) (sent int) {
	s.chargeLimit(now)
	s.linkFull = false
	if _, at := s.nextSend(); at <= now {
		// Time spent waiting for anything but the pacer is not lateness to make up for.
		if s.limit < LimitPacing || s.limit == LimitRateCap {
			s.pacer.Resume(now)
		}
		// A host that pauses spends the cap's tokens at once, so it earns none behind a window.
		if s.limit == LimitApplication || s.pauses.habitual() && s.limit < LimitPacing {
			s.caps.pacer.Resume(now)
		}
		burst := min(s.congestion.burst, max(s.windowSpace(), s.recovery.forced))
		if maxPackets > 0 {
			burst = min(burst, maxPackets)
		}
		resent, resentBytes := s.retransmit(now, out, burst)
		fresh, freshBytes := s.sendNew(now, out, s.newPackets(now, burst-resent))
		sent = resent + fresh
		s.pacer.Charge(now, resentBytes+freshBytes+sent*s.cfg.OverheadBytes)
		s.traffic.PacketsSent += uint64(sent)
		s.congestion.sentBytes += resentBytes + freshBytes
	}

	held, at := s.nextSend()
	if at <= now && s.pacer.Behind(now) && s.caps.behind(now) {
		held = LimitHost
	}
	s.limit = held
	return sent
}

// newPackets returns how many new packets, of at most n, may start now.
func (s *sender) newPackets(now time.Duration, n int) int {
	if n <= 0 || s.unsentBytes() == 0 || s.next >= s.peerLimit || s.caps.pacer.Next() > now {
		return 0
	}
	n = s.caps.allow(now, min(n, s.unackedSpace()), s.unsentBytes(), now < s.shortBurstsUntil)
	if n <= 0 {
		return 0
	}
	return s.credit.allow(now, n)
}

// sendNew sends up to n new packets, and one more rather than split a probe pair.
func (s *sender) sendNew(now time.Duration, out Output, n int) (packets, bytes int) {
	if n == 0 {
		return 0, 0
	}
	if s.acked == s.next {
		s.recovery.restart(now)
	}
	if s.session.SendISN.Add(s.next+uint64(n))%pairInterval == 1 {
		n++
	}
	stamp := s.stamp(now)
	for packets < n && s.next < s.peerLimit {
		payload, word := s.cutPacket(now)
		if !s.session.Extended && packets == n-1 && len(payload) == s.payloadBytes && s.fillsWindow(word) {
			// libudt acknowledges a short packet at once, and a full one as
			// much as 100 ms later if nothing follows it.
			payload = payload[:len(payload)-1]
		}
		if len(payload) == 0 {
			break
		}
		if s.acks.mayPiggyback(now, len(payload)) {
			s.linkFull = !s.acks.sendPiggybacked(now, out, s.dataHeader(s.next, word, stamp), payload)
		} else {
			s.linkFull = !s.sendData(out, s.dataHeader(s.next, word, stamp), payload)
		}
		if s.linkFull {
			break
		}
		s.mtu.onSent(len(payload))
		s.onSent(now, word, len(payload))
		packets++
		bytes += len(payload)
	}
	s.caps.charge(now, bytes)
	s.traffic.BytesSent += uint64(bytes)
	s.backlog.afterBurst(s.unsentBytes())
	return packets, bytes
}

// fillsWindow reports whether the controller's window has no space after one
// more packet, which could be shortened without moving a message's end.
func (s *sender) fillsWindow(word wire.MessageWord) bool {
	return (!s.session.Messages || word&wire.MessageLast == 0) && min(s.windowSpace(), s.unackedSpace()) <= 1
}

// retransmit sends up to n lost packets again, or drops their messages if those have expired.
func (s *sender) retransmit(now time.Duration, out Output, n int) (packets, bytes int) {
	r := &s.recovery
	for packets < n {
		number, rec := r.nextLost()
		if rec == nil {
			break
		}
		if s.expired(now, rec) {
			if !s.sendDrop(now, out, rec.word) {
				break
			}
			continue
		}
		s.linkFull = !s.mtu.sendFitted(out, s.dataHeader(number, rec.word, s.stamp(now)), s.buf.Slice(rec.offset, int(rec.size)))
		if s.linkFull {
			break
		}
		r.onRetransmitted(now, number, rec)
		s.mtu.suspect(now, rec, r.progressAt, r.stuckSince)
		s.acks.onRetransmitted(number, int(rec.size))
		s.shortBurstsUntil = now + shortBurstsFor
		packets++
		bytes += int(rec.size)
	}
	r.forced = min(max(0, r.forced-packets), r.lost.Len())
	s.traffic.PacketsResent += uint64(packets)
	return packets, bytes
}
