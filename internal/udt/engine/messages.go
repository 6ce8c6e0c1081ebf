package engine

import (
	"fmt"
	"io"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// This file has the receiver's methods for message mode. Scarce memory goes, at
// both ends, to the messages that a reader waits for.

// pollSlack keeps a reader that polls with short deadlines in the queue for memory.
const pollSlack = time.Second

// AwaitMessage says that a reader waits. Only then does a message get a reservation
// of scarce memory, which one that nobody reads would never give back.
func (r *receiver) AwaitMessage() {
	r.inbox.awaited, r.inbox.absentAt = true, Never
	if r.inbox.peerHolds {
		r.inbox.peerHolds, r.ack.dueAt = false, 0
	}
	r.checkWindow()
}

// StopAwaiting says that the reader has left without its message.
func (r *receiver) StopAwaiting(now time.Duration) {
	r.inbox.absentAt = min(r.inbox.absentAt, now+pollSlack+4*r.hostRTT.bound())
}

// readerAway reports whether nobody waits for the message that is arriving. A
// whole one lies before it if its reader has stalled, as after io.ErrShortBuffer.
func (r *receiver) readerAway() bool { return r.session.Messages && (!r.inbox.awaited || r.hasData()) }

// forgetAbsentReader leaves the reservations to messages that somebody will read.
func (r *receiver) forgetAbsentReader(now time.Duration) {
	if now >= r.inbox.absenceWake() {
		r.inbox.awaited = false
	}
	if r.readerAway() {
		r.buf.Withdraw()
	}
}

// messageOverflows reports whether an unfinished message has all the space that
// it can ever get. It also announces the space of a reservation that has come.
func (r *receiver) messageOverflows() bool {
	if !r.inbox.unfinished() || r.checkWindow() || r.windowLimit() > r.next {
		return false
	}
	return r.unreadPackets() >= uint64(r.session.Window) || r.inbox.awaited && r.buf.AskReservation() && r.buf.Affordable(true) <= r.next
}

// NextMessageBytes returns the size of the message that ReadMessage would
// return, or zero if there is none.
func (r *receiver) NextMessageBytes() int {
	if !r.hasData() {
		return 0
	}
	return r.inbox.spanBytes(*r.inbox.ready.At(0))
}

// ReadMessage copies out the next message, or returns zero if the reader has
// to wait. A message that does not fit stays queued.
func (r *receiver) ReadMessage(p []byte) (int, error) {
	size := r.NextMessageBytes()
	if size == 0 {
		return 0, r.readErr()
	}
	if size > len(p) {
		return 0, fmt.Errorf("%w: the next message has %d bytes", io.ErrShortBuffer, size)
	}
	m := r.inbox.ready.Pop()
	for n := m.from; n < m.to; n++ {
		payload, _, _ := r.buf.Packet(n)
		p = p[copy(p, payload):]
	}
	r.inbox.discard(m)
	r.inbox.awaited = false
	r.onRead(size)
	return size, nil
}

// onDrop takes the sender's word that some packets will never come, and reports whether it was valid.
func (r *receiver) onDrop(now, at time.Duration, word wire.MessageWord, body []byte) bool {
	dropped, ok := wire.ParseDrop(body)
	first := r.number(dropped.First)
	last := first + dropped.Last.Sub(dropped.First)
	if !r.session.Extended && last > first {
		// libudt's range takes in the next message's first packet. If the
		// range was exact after all, our next NAK earns a drop for its end.
		last--
	}
	if !ok || !r.session.Messages || first < 0 || last >= int64(r.granted) {
		return false
	}
	if r.closed {
		return true
	}
	end := uint64(last) + 1
	if end >= r.inbox.droppedEnd {
		r.inbox.dropped, r.inbox.droppedEnd = word, end
	}
	r.inbox.scanInOrder()
	for n := r.buf.NextMissing(min(max(uint64(first), r.next), end), end); n < end; {
		if r.buf.Put(n, nil, 0, r.inbox.unfinished()) != buffer.Stored {
			break
		}
		r.onFilled(at, n)
		r.buf.Retire(n, n+1)
		r.inbox.scanInOrder()
		n = r.buf.NextMissing(min(max(n+1, r.next), end), end)
	}
	r.ack.schedule(now)
	r.checkWindow()
	return true
}
