package engine

import (
	"fmt"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

const (
	// confirmWait outlasts several of a libudt client's handshake repeats. Data
	// that reaches it before our acceptance leaves it unusable.
	confirmWait = time.Second
	// minIdle is the first silence after data that is asked about. A receiver has
	// no other way to learn of a restart, or to open a NAT's new mapping.
	minIdle = 500 * time.Millisecond
	// keepAliveRepeats in one keepAliveInterval follow one that is not answered.
	keepAliveRepeats = 8
	// idleGrid lines up the timers of idle connections, so one wake-up serves many.
	idleGrid = 100 * time.Millisecond
	// trimAfter is how long a connection keeps the memory of its last activity.
	trimAfter = 3 * time.Second
	// unreadRetry spaces the looks at a timeout that waits only for the link to be read.
	unreadRetry = time.Millisecond
	// A stall needs stallTries failures of one packet, or of the probe timeout. stallTrips are
	// added to its time, since recovery takes a few round trips, and behind a long queue each takes seconds.
	stallTries, stallTrips = 4, 4
)

// liveness gives up on a peer that is silent, that answers but takes nothing, or
// that takes nothing after Close. Each of these timeouts is a countdown of probes,
// and ends only once the link has been read for the answer to the last.
//
// Only the end that has heard nothing sends a keep-alive, and the answer serves
// both, so an idle connection costs two packets per 0.4 PeerTimeout.
type liveness struct {
	*path
	s       *sender
	r       *receiver
	closing *closing

	heardAt  time.Duration
	probedAt time.Duration // by a keep-alive
	// waitingSince is when the first unanswered packet left, or Never.
	waitingSince           time.Duration
	checkedAt              time.Duration // the latest Transmit
	holdUntil              time.Duration // nothing is sent before this, unless the peer speaks
	silence, stall, linger countdown

	challenge   wire.Token
	responseDue bool
}

func (l *liveness) init(now time.Duration, k *closing) {
	*l = liveness{path: k.path, s: k.s, r: k.r, closing: k, heardAt: now, probedAt: now, waitingSince: Never}
	if l.session.Unconfirmed {
		l.holdUntil = now + confirmWait
	}
}

// expectAnswer notes that something has left which the peer has to answer.
func (l *liveness) expectAnswer(now time.Duration) { l.waitingSince = min(l.waitingSince, now) }

// Heard notes a valid packet from the peer, or other evidence of the host's that it is alive.
func (l *liveness) Heard(now time.Duration) {
	if l.waitingSince != Never && l.session.Extended && now-l.waitingSince > l.keepAliveInterval()+l.hostRTT.bound() {
		l.s.recovery.stuckSince = now // that was an outage, and is no evidence of a stall
	}
	l.heardAt, l.waitingSince = now, Never
	l.holdUntil = 0
}

// OnRepeatedHandshake reports that the peer has repeated its handshake, so it does
// not know yet that it is connected.
func (l *liveness) OnRepeatedHandshake(now time.Duration) {
	if l.holdUntil > 0 {
		l.heardAt, l.holdUntil = now, now+confirmWait
	}
}

// Ping asks an xdpudt peer for a sign of life now.
func (l *liveness) Ping() {
	if l.session.Extended {
		l.s.acks.ping()
	}
}

// Silent reports whether our packets have gone unanswered for a while.
func (l *liveness) Silent() bool {
	r, interval := &l.s.recovery, l.keepAliveInterval()
	return r.expiries >= 2 && l.heardAt < r.timerFrom-minTimeout/2 || l.probedAt > l.heardAt+interval+interval/keepAliveRepeats
}

// NeverAnswered reports whether data has flowed, one way or the other, and yet
// the peer has never shown that it gets our packets.
func (l *liveness) NeverAnswered() bool {
	t := &l.traffic
	return t.PacketsSent+t.PacketsReceived > 0 && l.pathRTT.least == 0 && t.BytesAcked == 0
}

func (l *liveness) onChallenge(token wire.Token) { l.challenge, l.responseDue = token, true }

func (l *liveness) sendResponse(out Output) {
	l.responseDue = l.responseDue && !l.sendControl(out, wire.KindResponse, uint32(l.challenge>>32), wire.Micros(l.challenge), nil)
}

// activeAt is when data last got through, either way, or zero if none has.
func (l *liveness) activeAt() time.Duration { return max(l.r.ack.arrivedAt, l.s.recovery.progressAt) }

func (l *liveness) keepAliveAt() time.Duration {
	interval, since := l.keepAliveInterval(), l.heardAt
	again := max(interval/keepAliveRepeats, min(l.hostRTT.mean()/4, interval))
	if !l.session.Extended {
		// libudt does not answer. It speaks once we have been silent for
		// 300 ms or more, and that is also its only cue to resend a lost tail.
		again = max(again, time.Second, 3*l.hostRTT.bound())
		interval, since = min(interval, 2*again), min(since, l.probedAt)
	}
	wait := interval
	if active := l.activeAt(); active > 0 && l.session.Extended {
		wait = min(interval, max(since-active, minIdle, 4*l.hostRTT.bound())) // which doubles with each answer
	}
	at := max(since+wait, l.probedAt+again)
	if interval > 10*idleGrid {
		at += idleGrid - at%idleGrid
	}
	return at
}

func (l *liveness) sendKeepAlive(now time.Duration, out Output) {
	if !l.countTries(now) && now < l.keepAliveAt() {
		return
	}
	l.probedAt = now
	l.expectAnswer(now)
	if l.session.Extended {
		l.s.acks.ping()
		l.s.acks.send(now, out, false, 0)
	} else if !l.r.checkWindow() {
		l.sendSignal(out, wire.KindKeepAlive, 0)
	}
	l.trim(now)
}

// countTries counts the tries that are due, and reports whether one needs a probe.
// The last falls at the end of PeerTimeout, so that any shorter outage is survived.
// libudt speaks only while we are silent, so it gets no probe but that one.
func (l *liveness) countTries(now time.Duration) bool {
	silence := l.silence.try(now, l.waitingSince, l.cfg.PeerTimeout)
	stall := l.stall.try(now, l.stalledSince(), l.stallTimeout())
	linger := l.linger.try(now, l.lingerSince(), l.cfg.Linger)
	last := silence && l.silence.done(l.waitingSince)
	// A keep-alive that has left since the try before serves for this one.
	unserved := now-l.probedAt >= l.cfg.PeerTimeout/countdownTries
	return last || l.session.Extended && (silence && unserved || (stall || linger) && l.waitingSince == Never)
}

// trim frees what a connection no longer needs once it has gone idle.
func (l *liveness) trim(now time.Duration) {
	if now-l.activeAt() >= trimAfter {
		l.s.trim()
		l.r.trim()
		l.s.acks.unconfirmed.Trim()
	}
}

// lostAt leaves a round trip for the answer to the last probe. An estimate that
// has gone wrong cannot put it off for long.
func (l *liveness) lostAt() time.Duration {
	return l.silence.endAt(l.waitingSince, min((l.hostRTT.bound()+cc.SYN)/2, l.cfg.PeerTimeout)*2)
}

// stalledSince returns since when the peer has taken nothing under an open window, or Never.
func (l *liveness) stalledSince() time.Duration {
	s, r := l.s, &l.s.recovery
	switch {
	case !s.awaitsPeer() || s.next >= s.peerLimit && s.acked == s.next && !s.finSent || r.parked():
		return Never
	case s.oldestResends() >= stallTries:
		return r.stuckSince
	}
	return max(r.stuckSince, r.progressAt) // the oldest packet may queue behind retransmissions that do arrive
}

func (l *liveness) stallTimeout() time.Duration {
	return l.cfg.PeerTimeout + min(l.cfg.PeerTimeout/2, Never-l.cfg.PeerTimeout)
}

// stallAt leaves a peer that owes us an answer to lostAt.
func (l *liveness) stallAt() time.Duration {
	if l.waitingSince != Never || l.s.oldestResends() < stallTries && l.s.recovery.expiries < stallTries {
		return Never
	}
	return l.stall.endAt(l.stalledSince(), stallTrips*l.hostRTT.bound())
}

// stallError blames the packets' size if there is evidence for that.
func (l *liveness) stallError() error {
	s := l.s
	narrow := s.mtu.bestBytes > 0 // a smaller probe passed where our packets did not
	if !l.session.Extended {
		// The peer hears our small control packets, and has seen no data since.
		narrow = s.recovery.inferredAt <= s.recovery.stuckSince+l.hostRTT.bound()
	}
	if narrow && s.acked < s.next && int(s.record(s.acked).size)+l.cfg.OverheadBytes > MinMSS {
		return fmt.Errorf("%w (ours have %d bytes; set a smaller MTU at both ends)", ErrNarrowPath, l.packetBytes())
	}
	return ErrDataDropped
}

// lingerSince does not hold it against the peer that our own pacing keeps data back.
func (l *liveness) lingerSince() time.Duration {
	if !l.r.closed || !l.s.awaitsPeer() && l.holdUntil == 0 {
		return Never
	}
	return max(l.closing.closedAt, l.s.recovery.progressAt)
}

func (l *liveness) lingerTryAt() time.Duration { return l.linger.tryAt(l.lingerSince(), l.cfg.Linger) }

func (l *liveness) lingerAt() time.Duration {
	return l.linger.endAt(l.lingerSince(), l.hostRTT.bound())
}

// mayGiveUp spares the usual connection, which is far from any timeout, their calculation.
func (l *liveness) mayGiveUp() bool {
	return max(l.silence.tries, l.stall.tries, l.linger.tries) >= countdownTries
}

func (l *liveness) wake() time.Duration {
	at := min(l.keepAliveAt(), l.lingerTryAt(),
		l.silence.tryAt(l.waitingSince, l.cfg.PeerTimeout), l.stall.tryAt(l.stalledSince(), l.stallTimeout()))
	if !l.mayGiveUp() {
		return at
	}
	giveUpAt := min(l.lostAt(), l.stallAt(), l.lingerAt())
	if giveUpAt <= l.checkedAt {
		giveUpAt = l.checkedAt + unreadRetry
	}
	return min(at, giveUpAt)
}

// check ends the connection if a timeout had passed when the link was read.
func (l *liveness) check(now, readAt time.Duration) {
	if l.closing.phase != phaseOpen {
		return
	}
	l.checkedAt = now
	l.r.forgetAbsentReader(now)
	if now >= l.holdUntil {
		l.holdUntil = 0
	} else {
		l.linger.try(now, l.lingerSince(), l.cfg.Linger)
	}
	switch may := l.mayGiveUp(); {
	case may && readAt >= l.lostAt():
		l.closing.reset(now, fmt.Errorf("%w: no answer for %v", ErrPeerLost, l.cfg.PeerTimeout))
	case may && readAt >= l.stallAt():
		l.closing.reset(now, l.stallError())
	case may && readAt >= l.lingerAt():
		l.closing.reset(now, fmt.Errorf("%w for %v (raise Config.Linger to wait longer)", ErrLingerExpired, l.cfg.Linger))
	case l.session.Messages && l.r.messageOverflows():
		l.closing.reset(now, errOversize)
	}
}
