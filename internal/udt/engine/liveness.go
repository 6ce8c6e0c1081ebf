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
	// maxQuiet keeps middleboxes open, and timestamps comparable, whatever the timeout.
	maxQuiet = 20 * time.Second
	// minQuiet is the first silence after data that is asked about. A receiver has
	// no other way to learn of a restart, or to open a NAT's new mapping.
	minQuiet = 500 * time.Millisecond
	// unreadRetry spaces the looks at a timeout that waits only for the link to be read.
	unreadRetry = time.Millisecond
	// trimAfter is how long a connection keeps the memory of its last activity.
	trimAfter = 3 * time.Second
	// parkAfter pings have found a window shut before a sender is parked.
	parkAfter = 6
	// idleGrid lines up the timers of idle connections, so one wake-up serves many.
	idleGrid = 100 * time.Millisecond
)

// liveness notices a peer that has gone. Only the end that has heard nothing
// speaks up, and the answer serves both, so an idle connection costs two
// packets per 0.4 PeerTimeout.
//
// A peer is not to blame for silence while nobody asked it anything, or while
// we were too stalled to ask again.
type liveness struct {
	heardAt time.Duration
	askedAt time.Duration // by a keep-alive
	// waitingSince is when the first unanswered question left, or Never.
	waitingSince           time.Duration
	checkedAt              time.Duration // the latest Transmit
	holdUntil              time.Duration // nothing is sent before this, unless the peer speaks
	silence, stall, linger countdown

	challenge  wire.Token
	challenged bool
}

// Heard says that the host has other evidence that the peer is alive.
func (c *Conn) Heard(now time.Duration) { c.heard(now) }

// asked notes that something has left which the peer has to answer.
func (l *liveness) asked(now time.Duration) { l.waitingSince = min(l.waitingSince, now) }

// heard notes a valid packet from the peer.
func (c *Conn) heard(now time.Duration) {
	l := &c.liveness
	if l.waitingSince != Never && c.session.Extended && now-l.waitingSince > c.quiet()+c.hostRTT.bound() {
		c.recovery.stuckSince = now // that was an outage, and is no evidence of a stall
	}
	l.heardAt, l.waitingSince, l.holdUntil = now, Never, 0
}

// PeerStillShaking reports that the peer has repeated its handshake, so it does
// not know yet that it is connected.
func (c *Conn) PeerStillShaking(now time.Duration) {
	if l := &c.liveness; l.holdUntil > 0 {
		l.heardAt, l.holdUntil = now, now+confirmWait
	}
}

// Silent reports whether our packets have gone unanswered for a while.
func (c *Conn) Silent() bool {
	return c.recovery.expiries >= 2 && c.liveness.heardAt < c.recovery.timerFrom-minTimeout/2 ||
		c.liveness.askedAt > c.liveness.heardAt+c.quiet()+c.quiet()/8
}

// NeverAnswered reports whether data has flowed, one way or the other, and yet
// the peer has never shown that it gets our packets.
func (c *Conn) NeverAnswered() bool {
	t := &c.traffic
	return t.PacketsSent+t.PacketsReceived > 0 && c.pathRTT.least == 0 && t.BytesAcked == 0
}

// quiet is the silence after which we ask for a sign of life.
func (c *Conn) quiet() time.Duration {
	if c.cfg.PeerTimeout == 0 {
		return maxQuiet
	}
	return min(c.cfg.PeerTimeout/5*2, maxQuiet)
}

func (c *Conn) keepAliveAt() time.Duration {
	l, quiet := &c.liveness, c.quiet()
	again, since := max(quiet/8, min(c.hostRTT.mean()/4, quiet)), l.heardAt
	if !c.session.Extended {
		// libudt does not answer. It speaks once we have been silent for
		// 300 ms or more, and that is also its only cue to resend a lost tail.
		again = max(again, time.Second, 3*c.hostRTT.bound())
		quiet, since = min(quiet, 2*again), min(since, l.askedAt)
	}
	wait := quiet
	if active := c.activeAt(); active > 0 && c.session.Extended {
		wait = min(quiet, max(since-active, minQuiet, 4*c.hostRTT.bound())) // which doubles with each answer
	}
	at := max(since+wait, l.askedAt+again)
	if quiet > 10*idleGrid {
		at += idleGrid - at%idleGrid
	}
	return at
}

func (c *Conn) sendKeepAlive(now time.Duration, out Output) {
	if !c.probeDue(now) && now < c.keepAliveAt() {
		return
	}
	c.liveness.askedAt = now
	c.liveness.asked(now)
	if c.session.Extended {
		c.ping()
		c.sendAck(now, out, false, 0)
	} else if !c.checkWindow() {
		c.sendSignal(out, wire.KindKeepAlive, 0)
	}
	c.trim(now)
}

// activeAt is when data last got through, either way, or zero if none has.
func (c *Conn) activeAt() time.Duration { return max(c.acks.arrivedAt, c.recovery.progressAt) }

// trim frees what a connection no longer needs once it has gone idle.
func (c *Conn) trim(now time.Duration) {
	if now-c.activeAt() < trimAfter {
		return
	}
	c.sender.buf.Trim()
	c.sender.records.Trim()
	c.sender.queueBytes = minQueueBytes
	c.recovery.queue.Trim()
	c.recovery.travelling.Trim()
	c.recovery.unconfirmed.Trim()
	c.outbox.messages.Trim()
	c.receiver.buf.Trim()
	c.acks.unconfirmed.Trim()
	c.gaps.fresh.Trim()
	c.gaps.reported.Trim()
	c.inbox.ready.Trim()
	c.arrivals.estimator.Reset()
	if len(c.inbox.early) == 0 {
		c.inbox.early = nil
	}
	c.mtu.partial = nil
}

// onPing answers an xdpudt peer, whose pings may take the place of our own keep-alives.
func (c *Conn) onPing(now, at time.Duration, stamp wire.Micros) {
	c.trim(now)
	c.arrivals.noteStamp(stamp, at)
	c.acks.dueAt = 0
}

// parked reports whether the peer's window has been shut for so long that only
// the keep-alives ask after it. The peer announces its opening, and repeats that.
func (c *Conn) parked() bool {
	return c.session.Extended && c.peerWindowShut() && c.recovery.expiries >= parkAfter
}

// senderWake spares a sender that waits for a stalled reader its empty ticks.
func (c *Conn) senderWake() time.Duration {
	switch {
	case c.control.news || !c.session.Extended || !c.peerWindowShut():
		return min(c.controlWake(), c.recoveryWake())
	case c.parked():
		return Never
	default:
		return c.recoveryWake()
	}
}

// probeDue counts the tries that are due, and reports whether one needs a probe.
// The last falls at the end of PeerTimeout, so that any shorter outage is survived.
// libudt speaks only while we are silent, so it gets no probe but that one.
func (c *Conn) probeDue(now time.Duration) bool {
	l := &c.liveness
	silence := l.silence.try(now, l.waitingSince, c.cfg.PeerTimeout)
	stall := l.stall.try(now, c.stalledSince(), c.stallTimeout())
	linger := l.linger.try(now, c.lingerFrom(), c.cfg.Linger)
	last := silence && l.silence.done(l.waitingSince)
	// A keep-alive that has left since the try before serves for this one.
	unserved := now-l.askedAt >= c.cfg.PeerTimeout/countdownTries
	return last || c.session.Extended && (silence && unserved || (stall || linger) && l.waitingSince == Never)
}

// lostAt leaves a round trip for the answer to the last call. An estimate that
// has gone wrong cannot put it off for long.
func (c *Conn) lostAt() time.Duration {
	trip := min((c.hostRTT.bound()+cc.SYN)/2, c.cfg.PeerTimeout) * 2
	return c.liveness.silence.endAt(c.liveness.waitingSince, trip)
}

func (c *Conn) livenessWake() time.Duration {
	l := &c.liveness
	verdictAt := min(c.lostAt(), c.stallAt(), c.lingerAt())
	if verdictAt <= l.checkedAt {
		verdictAt = l.checkedAt + unreadRetry
	}
	return min(c.keepAliveAt(), verdictAt, c.inbox.absenceWake(), l.silence.tryAt(l.waitingSince, c.cfg.PeerTimeout),
		l.stall.tryAt(c.stalledSince(), c.stallTimeout()), l.linger.tryAt(c.lingerFrom(), c.cfg.Linger))
}

func (c *Conn) checkLiveness(now, readAt time.Duration) {
	if c.closing.phase != phaseOpen {
		return
	}
	c.liveness.checkedAt = now
	c.forgetAbsentReader(now)
	if now >= c.liveness.holdUntil {
		c.liveness.holdUntil = 0
	} else {
		c.liveness.linger.try(now, c.lingerFrom(), c.cfg.Linger)
	}
	switch {
	case readAt >= c.lostAt():
		c.fail(now, fmt.Errorf("%w: no answer for %v", ErrPeerLost, c.cfg.PeerTimeout))
	case readAt >= c.stallAt():
		c.fail(now, c.stallError())
	case readAt >= c.lingerAt():
		c.fail(now, c.lingerError())
	case c.session.Messages && c.messageOverflows():
		c.fail(now, errOversize)
	}
}
