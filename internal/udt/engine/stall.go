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

// stallAt returns when to give up on a peer that answers but takes nothing.
// One that owes us an answer is left to lostAt.
func (c *Conn) stallAt() time.Duration {
	s, r := &c.sender, &c.recovery
	if c.liveness.waitingSince != Never || !c.awaitsPeer() || s.next >= s.peerLimit && s.acked == s.next && !c.closing.finSent {
		return Never
	}
	since := r.stuckSince
	if s.acked == s.next || s.record(s.acked).resends < stallTries {
		if r.expiries < stallTries {
			return Never
		}
		since = max(since, r.progressAt) // the oldest packet may queue behind repairs that do arrive
	}
	return after(since+c.cfg.PeerTimeout/2+stallTrips*c.hostRTT.bound(), c.cfg.PeerTimeout)
}

func (c *Conn) stallError() error {
	if c.narrowPathSuspected() {
		return fmt.Errorf("%w (ours have %d bytes; set a smaller MTU at both ends)", ErrNarrowPath, c.packetBytes())
	}
	return ErrDataDropped
}

// lingerAt does not hold it against the peer that our own pacing keeps data back.
func (c *Conn) lingerAt() time.Duration {
	if !c.closing.closed || !c.awaitsPeer() && c.liveness.holdUntil == 0 {
		return Never
	}
	return after(c.lingerFrom()+c.hostRTT.bound(), c.cfg.Linger)
}

func (c *Conn) lingerFrom() time.Duration { return max(c.closing.closedAt, c.recovery.progressAt) }

func (c *Conn) lingerError() error {
	return fmt.Errorf("%w for %v (raise Config.Linger to wait longer)", ErrLingerExpired, c.cfg.Linger)
}
