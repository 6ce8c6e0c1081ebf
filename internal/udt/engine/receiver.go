package engine

import (
	"io"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// plainMinWindow is the least window that libudt advertises or copes with.
const plainMinWindow = 2

// receiver stores packets.
// buf.Head() <= next <= reached <= granted always holds.
type receiver struct {
	buf     buffer.Receive
	next    uint64 // first packet not received
	reached uint64 // first packet beyond all seen or known to be missing
	granted uint64 // first packet beyond every window advertised
	refused uint64 // first packet beyond all dropped for want of room
	// allowance is how many packets may be held. It follows what the path
	// needs, so that a slow reader does not fill maxWindow.
	allowance, maxWindow uint64
	unreadBytes          int64
	// earnedBytes is twice what the reader has taken of late.
	earnedBytes float64
	// behind is true from when more waits than it has earned until it has read all.
	behind bool
}

// onData reports whether the packet was valid.
func (c *Conn) onData(now time.Duration, in *Input, h wire.Header, body []byte) bool {
	r := &c.receiver
	number := wire.Seq(h.Lead).Number(c.session.ReceiveISN, r.next)
	if number < 0 || len(body) == 0 || len(body) > c.session.PayloadBytes ||
		number >= int64(r.granted)+plainMinWindow || c.closing.peerFin && number >= int64(c.closing.final) {
		return false
	}
	n := uint64(number)
	c.traffic.PacketsReceived++
	sent := c.noteArrival(in, n, h.Stamp, len(body))

	outcome := buffer.Duplicate
	switch {
	case c.closing.closed:
		c.acks.soon(in.At + c.ackDelay()) // the answer says that we have closed
		return true
	case n >= r.granted, r.behind && !c.session.Extended && n >= max(c.acks.limit, r.reached):
		// A plain peer is never told of a window under two packets, and would creep on.
		outcome = buffer.NoRoom
	case n >= r.next:
		outcome = r.buf.Put(n, body, h.Info, c.session.Messages && c.completes(n, wire.MessageWord(h.Info)))
	}
	switch outcome {
	case buffer.Duplicate:
		c.traffic.Duplicates++
		c.noteLate(in.At, sent)
	case buffer.NoRoom:
		c.traffic.BufferDrops++
		r.refused = max(r.refused, n+1)
	case buffer.Stored:
		c.traffic.BytesReceived += uint64(len(body))
		r.unreadBytes += int64(len(body))
		if n < r.reached {
			c.noteLate(in.At, sent)
		} else {
			c.gaps.sent, c.gaps.arrived = sent, in.At
		}
		c.filled(in.At, n, n+1)
		if c.session.Messages {
			c.sortMessages(n, wire.MessageWord(h.Info))
		}
		c.riders.takenAt = now
		c.acks.stored(in, len(body), c.awaitsAnswer(len(body)))
	}
	if c.acks.dueAt == Never && c.riders.conversing {
		c.scheduleAck(now) // the application has had no time to answer yet
	} else if c.acks.dueAt == Never {
		c.scheduleAck(in.At)
	}
	return true
}

// filled accounts for the slots in [from, to), which are now all present.
func (c *Conn) filled(at time.Duration, from, to uint64) {
	r := &c.receiver
	if from > r.reached {
		c.addGap(at, from)
	}
	r.reached = max(r.reached, to)
	if from <= r.next {
		r.next = r.buf.NextMissing(max(to, r.next), r.reached)
	}
}

// Readable reports whether a read would not have to wait.
func (c *Conn) Readable() bool { return c.hasData() || c.readErr() != nil }

func (c *Conn) hasData() bool {
	if c.session.Messages {
		return c.inbox.ready.Len() > 0 && !c.closing.closed
	}
	return c.receiver.buf.Head() < c.receiver.next && !c.closing.closed
}

// readErr is what a reader gets after the last byte that arrived.
func (c *Conn) readErr() error {
	switch {
	case c.closing.closed:
		return ErrAborted
	case c.receivedAll():
		return io.EOF
	default:
		return c.closing.err
	}
}

// Peek lends the next bytes of a stream. With none it returns the stream's
// end, or nil if the reader has to wait. Otherwise the caller may read them
// while other methods run, and must Consume before it peeks again.
func (c *Conn) Peek() ([]byte, error) {
	if !c.hasData() {
		return nil, c.readErr()
	}
	return c.receiver.buf.Peek(c.receiver.next), nil
}

// Consume frees the first n bytes that Peek lent.
func (c *Conn) Consume(n int) {
	if c.closing.closed {
		return
	}
	c.receiver.buf.Consume(n)
	c.receiver.unreadBytes -= int64(n)
	c.taken(n)
}
