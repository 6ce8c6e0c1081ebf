package engine

import (
	"fmt"
	"io"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// span is the packets in [from, to).
type span struct{ from, to uint64 }

// assembly counts the packets of an unordered message that lies beyond a gap.
type assembly struct {
	span
	packets           uint64
	hasFirst, hasLast bool
}

// inbox finds whole messages in the receive buffer.
type inbox struct {
	ready buffer.Ring[span]
	// scanned is how far the packets have been looked at in order. The
	// message still open there starts at openFrom, if that is before scanned.
	scanned, openFrom uint64
	// dropped is the newest message that the sender gave up, whose packets end at droppedEnd.
	dropped    wire.MessageWord
	droppedEnd uint64
	early      map[wire.MessageWord]assembly
	// awaited is true from when a reader finds no message until it gets one, or
	// has stayed away until absentAt.
	awaited  bool
	absentAt time.Duration
	// peerHolds is true while the peer keeps a message back until a reader waits.
	peerHolds bool
}

// unfinished reports whether the reader can free nothing until the message that
// has begun is whole.
func (c *Conn) unfinished() bool {
	return c.inbox.openFrom < c.inbox.scanned && c.inbox.ready.Len() == 0
}

// completes reports whether packet n is one that an unfinished message waits for.
func (c *Conn) completes(n uint64, word wire.MessageWord) bool {
	if !c.unfinished() {
		return false
	}
	_, open, _ := c.receiver.buf.Packet(c.inbox.openFrom)
	return n == c.receiver.next || word.Number() == wire.MessageWord(open).Number()
}

// messageOverflows reports whether an unfinished message has all the room that
// it can ever get. It also announces the room of a turn that has come.
func (c *Conn) messageOverflows() bool {
	r := &c.receiver
	if !c.unfinished() || c.checkWindow() || c.windowLimit() > r.next {
		return false
	}
	return c.backlog() >= uint64(c.session.Window) || c.inbox.awaited && r.buf.AskTurn() && r.buf.Affordable(true) <= r.next
}

// sortMessages looks for messages that the arrival of packet n completed.
func (c *Conn) sortMessages(n uint64, word wire.MessageWord) {
	if n < c.receiver.next {
		c.scanInOrder()
	} else if word&wire.MessageInOrder == 0 {
		c.assembleEarly(n, word)
	}
}

func (c *Conn) scanInOrder() {
	in, r := &c.inbox, &c.receiver
	for in.scanned < r.next {
		n := in.scanned
		if n < r.buf.Head() { // read early, and freed since
			in.scanned, in.openFrom = r.buf.Head(), r.buf.Head()
			continue
		}
		in.scanned++
		_, w, claimed := r.buf.Packet(n)
		word := wire.MessageWord(w)
		if len(in.early) > 0 {
			delete(in.early, word.Number())
		}
		if claimed || word&wire.MessageFirst != 0 {
			c.discard(span{in.openFrom, n}) // its end was dropped
			in.openFrom = n
		}
		switch {
		case claimed:
			in.openFrom = n + 1
		case in.openFrom == n && word&wire.MessageFirst == 0:
			c.discard(span{n, n + 1}) // its start was dropped
			in.openFrom = n + 1
		case word&wire.MessageLast != 0:
			in.ready.Push(span{in.openFrom, n + 1})
			in.openFrom = n + 1
		}
	}
	// Every packet of a dropped message may have arrived, except those never sent.
	if in.openFrom < min(in.scanned, in.droppedEnd) {
		if _, word, _ := r.buf.Packet(in.openFrom); wire.MessageWord(word).Number() == in.dropped.Number() {
			c.discard(span{in.openFrom, in.scanned})
			in.openFrom = in.scanned
		}
	}
}

func (c *Conn) assembleEarly(n uint64, word wire.MessageWord) {
	in := &c.inbox
	a, known := in.early[word.Number()]
	if !known {
		a.span = span{n, n + 1}
	}
	a.from, a.to = min(a.from, n), max(a.to, n+1)
	a.packets++
	a.hasFirst = a.hasFirst || word&wire.MessageFirst != 0
	a.hasLast = a.hasLast || word&wire.MessageLast != 0
	if a.hasFirst && a.hasLast && a.packets == a.to-a.from {
		delete(in.early, word.Number())
		c.receiver.buf.Claim(a.from, a.to)
		in.ready.Push(a.span)
		return
	}
	if in.early == nil {
		in.early = make(map[wire.MessageWord]assembly)
	}
	in.early[word.Number()] = a
}

func (c *Conn) spanBytes(s span) int {
	bytes := 0
	for n := s.from; n < s.to; n++ {
		payload, _, _ := c.receiver.buf.Packet(n)
		bytes += len(payload)
	}
	return bytes
}

func (c *Conn) discard(s span) {
	if s.from < s.to {
		c.receiver.unreadBytes -= int64(c.spanBytes(s))
		c.receiver.buf.Retire(s.from, s.to)
	}
}

// NextMessageBytes returns the size of the message that ReadMessage would
// return, or zero if there is none.
func (c *Conn) NextMessageBytes() int {
	if !c.hasData() {
		return 0
	}
	return c.spanBytes(*c.inbox.ready.At(0))
}

// ReadMessage copies out the next message, or returns zero if the reader has
// to wait. A message that does not fit stays queued.
func (c *Conn) ReadMessage(p []byte) (int, error) {
	size := c.NextMessageBytes()
	if size == 0 {
		return 0, c.readErr()
	}
	if size > len(p) {
		return 0, fmt.Errorf("%w: the next message has %d bytes", io.ErrShortBuffer, size)
	}
	m := c.inbox.ready.Pop()
	for n := m.from; n < m.to; n++ {
		payload, _, _ := c.receiver.buf.Packet(n)
		p = p[copy(p, payload):]
	}
	c.discard(m)
	c.inbox.awaited = false
	c.taken(size)
	return size, nil
}

// onDrop takes the sender's word that some packets will never come.
func (c *Conn) onDrop(at time.Duration, word wire.MessageWord, body []byte) bool {
	r := &c.receiver
	dropped, ok := wire.ParseDrop(body)
	first := dropped.First.Number(c.session.ReceiveISN, r.next)
	last := first + dropped.Last.Sub(dropped.First)
	if !c.session.Extended && last > first {
		// libudt's range takes in the next message's first packet. If the
		// range was exact after all, our next NAK earns a drop for its end.
		last--
	}
	if !ok || !c.session.Messages || first < 0 || last >= int64(r.granted) {
		return false
	}
	if c.closing.closed {
		return true
	}
	end := uint64(last) + 1
	if end >= c.inbox.droppedEnd {
		c.inbox.dropped, c.inbox.droppedEnd = word, end
	}
	c.scanInOrder()
	for n := r.buf.NextMissing(min(max(uint64(first), r.next), end), end); n < end; {
		if r.buf.Put(n, nil, 0, c.unfinished()) != buffer.Stored {
			break
		}
		c.filled(at, n, n+1)
		r.buf.Retire(n, n+1)
		c.scanInOrder()
		n = r.buf.NextMissing(min(max(n+1, r.next), end), end)
	}
	c.scheduleAck(at)
	c.checkWindow()
	return true
}
