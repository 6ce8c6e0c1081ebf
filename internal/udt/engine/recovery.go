package engine

import (
	"math"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/buffer"
)

const (
	// minTimeout keeps a scheduling hiccup on a short path from reaching the
	// controller as a timeout. It is TCP's figure.
	minTimeout = 200 * time.Millisecond
	// pingsPerExpiry keep the doubling timer from adding as much again to an outage.
	pingsPerExpiry = 4
	// maxBlind bounds the packets resent to a plain peer on a guess.
	maxBlind = 1024
)

type repair struct {
	packet uint64
	at     time.Duration
}

// journey is a repair on its way.
type journey struct {
	sentAt time.Duration
	bytes  uint16
}

// recovery resends what was lost and runs the retransmission timer.
//
// With an xdpudt peer the timer only sends a ping, and the peer's NAKs say
// what is missing, so no packet is resent on a guess. libudt sends each NAK
// once, so for a plain peer the timer watches the first unacknowledged packet.
type recovery struct {
	queue      buffer.Ring[uint64] // packets to resend
	forced     int                 // how many of them may ignore the window
	travelling buffer.Ring[journey]
	// landedBytes of repairs have left the network since the controller was told.
	landedBytes uint64

	timerFrom  time.Duration // the last progress or expiry
	progressAt time.Duration
	stuckSince time.Duration // since when acked has stood still under an open window
	pingedAt   time.Duration
	expiries   int // in a row

	ack2    uint32
	ack2Due bool
	report  lastReport

	// The rest serves plain peers only.
	unconfirmed   buffer.Ring[repair]
	repairedBelow uint64 // no packet from here on has been resent
	inferredAt    time.Duration
	blind         uint64 // size of the last guess
	blindEnd      uint64
}

func (r *recovery) progress(now time.Duration) { r.timerFrom, r.progressAt, r.expiries = now, now, 0 }

func (r *recovery) restart(now time.Duration) {
	r.progress(now)
	r.stuckSince = now
}

// land stops counting the repairs sent before t as in flight.
func (r *recovery) land(t time.Duration) {
	for r.travelling.Len() > 0 && r.travelling.At(0).sentAt < t {
		r.landedBytes += uint64(r.travelling.Pop().bytes)
	}
}

func (r *recovery) takeLanded() (bytes uint64) {
	bytes, r.landedBytes = r.landedBytes, 0
	return bytes
}

// queueRepair reports whether packet n was not queued already.
func (c *Conn) queueRepair(n uint64) bool {
	rec := c.sender.record(n)
	if rec.queued {
		return false
	}
	rec.queued = true
	c.recovery.queue.Push(n)
	return true
}

// sendRepairs resends up to most packets.
func (c *Conn) sendRepairs(now time.Duration, out Output, most int) (packets, bytes int) {
	s, r := &c.sender, &c.recovery
	for packets < most && r.queue.Len() > 0 {
		n := *r.queue.At(0)
		if n < s.acked || !s.record(n).queued {
			r.queue.Pop()
			continue
		}
		rec := s.record(n)
		if c.expired(now, rec) {
			if !c.sendDrop(now, out, rec.word) {
				break
			}
			continue
		}
		if !c.resend(now, out, n, rec) {
			s.refused = true
			break
		}
		r.queue.Pop()
		rec.markResent(now)
		r.travelling.Push(journey{now, rec.size})
		if !c.session.Extended {
			r.unconfirmed.Push(repair{n, now})
			r.repairedBelow = max(r.repairedBelow, n+1)
		}
		c.suspectMTU(now, rec)
		c.riders.onResent(n, int(rec.size))
		packets++
		bytes += int(rec.size)
	}
	r.forced = min(max(0, r.forced-packets), r.queue.Len())
	c.traffic.PacketsResent += uint64(packets)
	return packets, bytes
}

func (rec *record) markResent(now time.Duration) {
	rec.queued, rec.sentAt = false, now
	rec.resends = min(rec.resends, math.MaxUint8-1) + 1
}

func (c *Conn) resend(now time.Duration, out Output, n uint64, rec *record) bool {
	body := c.sender.buf.Slice(rec.offset, int(rec.size))
	if len(body) > c.sender.payloadBytes {
		return c.sendFragments(now, out, n, rec.word, body)
	}
	return c.sendData(out, n, rec.word, c.stamp(now), body)
}

// retryAfter returns the wait before the next of several unanswered tries.
func (c *Conn) retryAfter(tries int) time.Duration {
	base := c.hostRTT.bound() + c.ackDelay()
	if !c.session.Extended {
		base += 2 * cc.SYN
	}
	most := time.Second
	if c.cfg.PeerTimeout > 0 {
		most = min(most, c.cfg.PeerTimeout/8)
	}
	return max(base, min(base<<min(tries, 10), most))
}

// awaitsPeer reports whether the retransmission timer runs.
func (c *Conn) awaitsPeer() bool {
	s := &c.sender
	if c.sendEnded() {
		return false
	}
	return s.acked < s.next || s.unsentBytes() > 0 && s.next >= s.peerLimit ||
		c.closing.finSent && !c.closing.finAcked
}

func (c *Conn) recoveryWake() time.Duration {
	at, r := c.expiryAt(), &c.recovery
	if at == Never || r.expiries < 2 || !c.session.Extended || c.peerWindowShut() {
		return at
	}
	return min(at, r.pingedAt+max(c.hostRTT.least, (at-r.timerFrom)/pingsPerExpiry+1))
}

func (c *Conn) expiryAt() time.Duration {
	if !c.awaitsPeer() {
		return Never
	}
	s, r := &c.sender, &c.recovery
	wait := c.retryAfter(r.expiries)
	if c.session.Extended || r.expiries > 0 || s.acked == s.next {
		return r.timerFrom + wait
	}
	// ACKs that advance every SYN prove nothing lost, however long the queue.
	return max(s.record(s.acked).sentAt+wait, r.timerFrom+3*cc.SYN)
}

func (c *Conn) checkRecovery(now time.Duration) {
	s, r := &c.sender, &c.recovery
	if !c.session.Extended {
		r.land(now - c.hostRTT.mean())
		for r.unconfirmed.Len() > 0 && r.unconfirmed.At(0).packet < s.acked {
			r.unconfirmed.Pop()
		}
	}
	if now < c.recoveryWake() {
		return
	}
	if r.pingedAt = now; now < c.expiryAt() {
		c.ping()
		return
	}
	r.timerFrom = now
	r.expiries++
	if c.peerWindowShut() {
		r.stuckSince = now
	} else if s.acked < s.next && r.expiries >= 2 && now-r.progressAt >= minTimeout {
		// Earlier expiries are tail probes, which TCP does not count either.
		c.traffic.Timeouts++
		c.control.feedback.Timeout, c.control.news = true, true
	}
	c.outbox.dropSent = false
	if c.session.Extended {
		c.ping()
	} else if s.acked < s.next {
		c.guessRepairs(now)
	}
}

// guessRepairs resends to a plain peer whose acknowledgements have stopped.
// The first unacknowledged packet leads, since a full queue drops the end of a
// burst and only that packet can advance the ACK.
func (c *Conn) guessRepairs(now time.Duration) {
	s, r := &c.sender, &c.recovery
	nakLost := s.record(s.acked).resends == 0
	c.queueRepair(s.acked)
	// The tail may be lost: its last packet makes the peer NAK the rest.
	if s.reached < s.next {
		c.queueRepair(s.next - 1)
	}
	r.forced = r.queue.Len()

	// A NAK was lost, for a gap of unknown length: double the guess until it is passed.
	if nakLost {
		if s.acked > r.blindEnd {
			r.blind = 0
		}
		r.blind = min(max(1, 2*r.blind), maxBlind)
		r.blindEnd = min(s.acked+r.blind, s.next)
		for n := s.acked; n < r.blindEnd; n++ {
			c.queueRepair(n)
		}
		if s.acked < s.reached {
			c.noteLoss(s.acked)
		}
	}
	// A repair was lost. The later ones are hidden behind it, and finding them
	// out in turn would cost a round trip each. Once is enough per standstill.
	due := now - c.retryAfter(0)
	for r.expiries == 1 && r.unconfirmed.Len() > 0 && r.unconfirmed.At(0).at <= due {
		if old := r.unconfirmed.Pop(); old.packet >= s.acked && s.record(old.packet).sentAt == old.at {
			c.queueRepair(old.packet)
		}
	}
}
