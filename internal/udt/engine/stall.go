package engine

import (
	"fmt"
	"time"
)

// stallAt returns when to give up on a peer that answers but takes nothing.
// The time is longer than PeerTimeout so that a silent peer is reported as lost.
func (c *Conn) stallAt() time.Duration {
	s, r := &c.sender, &c.recovery
	if !c.awaitsPeer() || s.next >= s.peerLimit && s.acked == s.next && !c.closing.finSent ||
		r.expiries < 4 && (s.acked == s.next || s.record(s.acked).resends < 4) {
		return Never
	}
	return after(r.stuckSince, c.cfg.PeerTimeout+c.cfg.PeerTimeout/2)
}

func (c *Conn) stallError() error {
	return fmt.Errorf("%w: the path may drop packets of %d bytes (set a smaller MTU at both ends)",
		ErrStalled, c.packetBytes())
}
