package engine

import (
	"fmt"
	"time"
)

// stallTrips are added to a stall's time, since a repair takes a few round
// trips, and behind a long queue each takes seconds.
const stallTrips = 4

// stallTries of one packet, or of the timer, must have failed.
const stallTries = 4

// stalledSince returns since when the peer has taken nothing under an open window, or Never.
func (c *Conn) stalledSince() time.Duration {
	s, r := &c.sender, &c.recovery
	switch {
	case !c.awaitsPeer() || s.next >= s.peerLimit && s.acked == s.next && !c.closing.finSent || c.parked():
		return Never
	case c.oldestKeepsFailing():
		return r.stuckSince
	default:
		return max(r.stuckSince, r.progressAt) // the oldest packet may queue behind repairs that do arrive
	}
}

func (c *Conn) oldestKeepsFailing() bool {
	s := &c.sender
	return s.acked < s.next && s.record(s.acked).resends >= stallTries
}

func (c *Conn) stallTimeout() time.Duration {
	return c.cfg.PeerTimeout + min(c.cfg.PeerTimeout/2, Never-c.cfg.PeerTimeout)
}

// stallAt returns when to give up on a peer that answers but takes nothing.
// One that owes us an answer is left to lostAt.
func (c *Conn) stallAt() time.Duration {
	if c.liveness.waitingSince != Never || !c.oldestKeepsFailing() && c.recovery.expiries < stallTries {
		return Never
	}
	return c.liveness.stall.endAt(c.stalledSince(), stallTrips*c.hostRTT.bound())
}

func (c *Conn) stallError() error {
	if c.narrowPathSuspected() {
		return fmt.Errorf("%w (ours have %d bytes; set a smaller MTU at both ends)", ErrNarrowPath, c.packetBytes())
	}
	return ErrDataDropped
}

func (c *Conn) lingerAt() time.Duration {
	return c.liveness.linger.endAt(c.lingerFrom(), c.hostRTT.bound())
}

// lingerFrom does not hold it against the peer that our own pacing keeps data back.
func (c *Conn) lingerFrom() time.Duration {
	if !c.closing.closed || !c.awaitsPeer() && c.liveness.holdUntil == 0 {
		return Never
	}
	return max(c.closing.closedAt, c.recovery.progressAt)
}

func (c *Conn) lingerError() error {
	return fmt.Errorf("%w for %v (raise Config.Linger to wait longer)", ErrLingerExpired, c.cfg.Linger)
}
