package engine

import "time"

const (
	// slotCostBytes is about what a packet takes in the receive buffer besides its payload.
	slotCostBytes = 160
	// readerMemory, and a round trip, is for how long a read counts in the reader's favour.
	readerMemory = 50 * time.Millisecond
)

// backlog measures what waits for the reader in full packets, so that short
// ones do not use the window up.
func (c *Conn) backlog() uint64 {
	r := &c.receiver
	packets, size := r.next-r.buf.Head(), uint64(c.session.PayloadBytes)
	return min(packets, (uint64(r.unreadBytes)+packets*slotCostBytes+size-1)/size)
}

// windowLimit returns the first packet that there is no room for. A reader that
// keeps up has what the path needs, and one that is behind what it has earned.
// The limit may thus move back.
func (c *Conn) windowLimit() uint64 {
	r := &c.receiver
	if c.closing.closed {
		return r.next
	}
	backlog := c.backlog()
	start := r.next - backlog
	limit := start + min(r.allowance, r.maxWindow)
	tolerated := uint64(r.buf.GraceBytes()+int64(r.earnedBytes)) / uint64(c.session.PayloadBytes)
	if r.behind = c.hasData() && (r.behind || backlog >= tolerated); r.behind {
		limit = min(limit, max(start+tolerated, r.reached))
	}
	unfinished := c.unfinished()
	if unfinished {
		limit = min(r.next+min(r.allowance, r.maxWindow), start+uint64(c.session.Window))
		if c.inbox.awaited && r.buf.Affordable(false) <= r.next {
			r.buf.AskTurn()
		}
	}
	return max(r.next, min(limit, r.buf.Affordable(unfinished)))
}

// taken credits the reader with a read.
func (c *Conn) taken(bytes int) {
	r := &c.receiver
	r.earnedBytes = min(r.earnedBytes+2*float64(bytes), float64(r.allowance)*float64(c.session.PayloadBytes))
	c.checkWindow()
}

// tuneWindow sizes the allowance, given the packets that arrived over a time.
// A sender needs a round trip of room, more while it speeds up, and more again
// while holes wait for their repairs.
func (c *Conn) tuneWindow(packets float64, over time.Duration) {
	r := &c.receiver
	if memory := c.hostRTT.mean() + readerMemory; c.hasData() {
		r.earnedBytes *= float64(memory) / float64(memory+over)
	}
	need := uint64(4*packets*float64(c.hostRTT.mean()+over)/float64(over)) + 2*(r.reached-r.next)
	floor := initialWindow(c.session.PayloadBytes+c.cfg.OverheadBytes, c.session.Window)
	if readerKeepsUp := c.backlog() < r.allowance/2; readerKeepsUp && need > r.allowance {
		r.allowance = min(need, r.maxWindow)
	} else if need < r.allowance/2 {
		r.allowance = max(r.allowance-r.allowance/256, floor)
	}
}

// checkWindow asks for an ACK if the window has opened well beyond the last
// one advertised, and reports whether it did. A sender that it sets
// free has to confirm that ACK.
func (c *Conn) checkWindow() bool {
	r, a := &c.receiver, &c.acks
	limit := c.windowLimit()
	if limit <= a.limit || limit-a.limit < (limit-r.next)/2 {
		return false
	}
	wasDue := a.wake() == 0
	a.dueAt, a.confirm = 0, a.confirm || !wasDue || a.limit <= r.next
	return !wasDue
}

// noteSent takes the peer's word that it has sent the packets before end. Those
// that there is no room for are asked for once there is.
func (c *Conn) noteSent(at time.Duration, end uint64) {
	r := &c.receiver
	if upTo := min(end, c.windowLimit()); upTo > r.reached {
		c.addGap(at, upTo)
	}
	r.refused = max(r.refused, end)
}
