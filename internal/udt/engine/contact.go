package engine

import (
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// This file deals with an xdpudt peer that has restarted or moved. The driver
// has matched a random socket ID by then, and a sequence number has to match too.

// Disowned takes the word of the peer's address that it has no such connection,
// with the position of the packet that it answers. It reports whether that was believed.
func (c *Conn) Disowned(now time.Duration, position wire.Seq) bool {
	s := &c.sender
	n := position.Number(c.session.SendISN, s.acked)
	ours := n >= int64(s.acked) && n < int64(s.next) || position == c.session.ReceiveISN.Add(c.receiver.next)
	if !ours || !c.session.Extended || c.Done() {
		return false
	}
	c.Fail(now, errDisowned)
	return true
}

// Plausible reports whether a packet from a new address could be the peer's,
// and so earns that address a challenge.
func (c *Conn) Plausible(h wire.Header, body []byte) bool {
	position, ok := wire.Position(h, body)
	if !ok || !c.session.Extended {
		return false
	}
	if h.IsData() {
		n := position.Number(c.session.ReceiveISN, c.receiver.next)
		return n >= int64(c.receiver.next) && n < int64(c.receiver.granted)
	}
	n := position.Number(c.session.SendISN, c.sender.acked)
	return n >= int64(c.sender.acked) && n <= int64(c.sender.next)
}

// Moved reports that packets take a new path. The ping makes the peer ask for
// what the old one lost.
func (c *Conn) Moved(now time.Duration) {
	c.recovery.restart(now)
	c.ping()
}

// Ask has an xdpudt peer asked for a sign of life now.
func (c *Conn) Ask() {
	if c.session.Extended {
		c.ping()
	}
}

// Extended reports whether the peer is xdpudt.
func (c *Conn) Extended() bool { return c.session.Extended }

func (c *Conn) sendResponse(out Output) {
	l := &c.liveness
	if l.challenged && c.sendControl(out, wire.KindResponse, uint32(l.challenge>>32), wire.Micros(l.challenge), nil) {
		l.challenged = false
	}
}
