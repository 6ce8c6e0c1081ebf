package engine

import (
	"io"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// plainMinWindow is the least window that libudt advertises or copes with.
const plainMinWindow = 2

// receiveQueue holds the peer's packets until they are read.
// buf.Head() <= next <= reached <= granted always holds.
type receiveQueue struct {
	*path
	buf         buffer.Receive
	next        uint64 // first packet not received
	reached     uint64 // first packet beyond all seen or known to be missing
	granted     uint64 // first packet beyond every window advertised
	refused     uint64 // first packet beyond all dropped for want of space
	unreadBytes int64
}

// number returns the peer's packet that a sequence number stands for, which may be negative.
func (q *receiveQueue) number(seq wire.Seq) int64 { return seq.Number(q.session.ReceiveISN, q.next) }

// receiver is the receiving half of a connection. window.go has its flow control.
type receiver struct {
	receiveQueue
	window   window
	gaps     gaps
	arrivals arrivals
	inbox    inbox
	ack      ackTimer

	// The one packet being put together from fragments.
	partial    []byte
	partialSeq wire.Seq

	finReceived bool
	final       uint64 // where the peer's stream ends, if finReceived
	// closedUnread is true if the application closed on data that it had not read.
	closed, closedUnread bool
	failure              error // of the connection
}

func (r *receiver) init(now time.Duration, p *path) {
	r.path = p
	r.buf = buffer.NewReceive(buffer.Owner{Budget: p.cfg.ReceiveBudget, Messages: p.session.Messages, Wake: p.cfg.Wake}, p.payloadBytes)
	r.granted = initialWindow(p.packetBytes(), p.session.Window)
	r.window = window{tuned: r.granted, most: uint64(p.session.Window), advertised: r.granted}
	if !p.session.Extended {
		r.granted = uint64(p.session.Window) // a plain peer starts from the window in our handshake
	}
	r.gaps = gaps{q: &r.receiveQueue}
	r.inbox = inbox{q: &r.receiveQueue}
	r.ack = ackTimer{path: p, dueAt: Never, everyBytes: 2 * p.payloadBytes}
	if p.session.Proves {
		r.ack.dueAt = now + proofDelay
	}
}

// onData reports whether the packet was valid.
func (r *receiver) onData(now time.Duration, in *Input, h wire.Header, payload []byte) bool {
	number := r.number(wire.Seq(h.Lead))
	if number < 0 || len(payload) == 0 || len(payload) > r.session.PayloadBytes ||
		number >= int64(r.granted)+plainMinWindow || r.finReceived && number >= int64(r.final) {
		return false
	}
	n, word := uint64(number), wire.MessageWord(h.Info)
	r.traffic.PacketsReceived++
	sent := r.arrivals.onData(in, n+uint64(r.session.ReceiveISN%pairInterval), h.Stamp, len(payload)+r.cfg.OverheadBytes)

	outcome := buffer.Duplicate
	switch {
	case r.closed:
		r.ack.dueAt = min(r.ack.dueAt, in.At+r.ackDelay()) // the answer says that we have closed
		return true
	case n >= r.granted, r.window.behind && !r.session.Extended && n >= max(r.window.advertised, r.reached):
		// A plain peer is never told of a window under two packets, and would creep on.
		outcome = buffer.NoRoom
	case n >= r.next:
		outcome = r.buf.Put(n, payload, h.Info, r.session.Messages && r.inbox.completes(n, word))
	}
	switch outcome {
	case buffer.Duplicate:
		r.traffic.Duplicates++
		r.gaps.onLate(in.At, sent)
	case buffer.NoRoom:
		r.traffic.BufferDrops++
		r.refused = max(r.refused, n+1)
	case buffer.Stored:
		r.traffic.BytesReceived += uint64(len(payload))
		r.unreadBytes += int64(len(payload))
		if n < r.reached {
			r.gaps.onLate(in.At, sent)
		} else {
			r.gaps.sent, r.gaps.arrived = sent, in.At
		}
		r.onFilled(in.At, n)
		if r.session.Messages {
			r.inbox.onStored(n, word)
		}
		r.ack.onStored(now, in, len(payload))
	}
	r.ack.schedule(now)
	return true
}

// onFilled accounts for packet n, which is now present.
func (r *receiver) onFilled(at time.Duration, n uint64) {
	r.gaps.missingUpTo(at, n)
	r.reached = max(r.reached, n+1)
	if n <= r.next {
		r.next = r.buf.NextMissing(max(n+1, r.next), r.reached)
	}
}

// onFragment puts together the pieces of one packet, which must come in order.
func (r *receiver) onFragment(now time.Duration, in *Input, h wire.Header, body []byte) bool {
	seq := wire.Seq(h.Info)
	f, piece, ok := wire.ParseFragment(body)
	if !ok || seq > wire.MaxSeq || int(f.Size) > r.session.PayloadBytes {
		return false
	}
	if f.Offset == 0 {
		r.partial, r.partialSeq = r.partial[:0], seq
	} else if seq != r.partialSeq || int(f.Offset) != len(r.partial) {
		return true
	}
	r.partial = append(r.partial, piece...)
	return len(r.partial) < int(f.Size) || r.onData(now, in, wire.Header{Lead: uint32(seq), Info: uint32(f.Word), Stamp: h.Stamp}, r.partial)
}

// onFlags takes what an extended ACK says about the peer's stream.
func (r *receiver) onFlags(at time.Duration, stamp wire.Micros, a *wire.Ack) {
	r.arrivals.peerVerified, r.arrivals.peerTells = a.Flags.Verified()
	r.inbox.peerHolds = a.Flags&wire.FlagHeld != 0
	if a.Flags&wire.FlagPing != 0 {
		r.arrivals.onStamp(stamp, at)
		r.ack.dueAt = 0
	}
	number := r.number(a.SendNext)
	if a.Flags&(wire.FlagPing|wire.FlagFin) == 0 || number < int64(r.reached) || number > int64(r.granted) || r.finReceived {
		return
	}
	// The peer has sent the packets before end. Those that there is no space for are asked for once there is.
	end := uint64(number)
	if end > r.reached && !r.closed {
		r.gaps.missingUpTo(at, min(end, r.windowLimit()))
		r.refused = max(r.refused, end)
	}
	if a.Flags&wire.FlagFin != 0 {
		r.finReceived, r.final = true, end
	}
}

func (r *receiver) receivedAll() bool { return r.finReceived && r.next >= r.final }

// Readable reports whether a read would not have to wait.
func (r *receiver) Readable() bool { return r.hasData() || r.readErr() != nil }

func (r *receiver) hasData() bool {
	if r.session.Messages {
		return r.inbox.ready.Len() > 0 && !r.closed
	}
	return r.buf.Head() < r.next && !r.closed
}

// readErr is what a reader gets after the last byte that arrived.
func (r *receiver) readErr() error {
	switch {
	case r.closed:
		return ErrAborted
	case r.receivedAll():
		return io.EOF
	}
	return r.failure
}

// Peek lends the next bytes of a stream. With none it returns the stream's
// end, or nil if the reader has to wait. Otherwise the caller may read them
// while other methods run, and must Consume before it peeks again.
func (r *receiver) Peek() ([]byte, error) {
	if !r.hasData() {
		return nil, r.readErr()
	}
	return r.buf.Peek(r.next), nil
}

// Consume frees the first n bytes that Peek lent.
func (r *receiver) Consume(n int) {
	if !r.closed {
		r.buf.Consume(n)
		r.unreadBytes -= int64(n)
		r.onRead(n)
	}
}

// close discards what has not been read, and whatever arrives later.
func (r *receiver) close() {
	// Part of a message that is left at the end of the stream has expired, and is not unread data.
	r.closedUnread = r.hasData() || r.unreadBytes > 0 && !r.receivedAll()
	r.closed, r.unreadBytes = true, 0
	r.buf.Abandon()
	r.gaps, r.inbox = gaps{q: &r.receiveQueue}, inbox{q: &r.receiveQueue}
}

func (r *receiver) trim() {
	r.buf.Trim()
	r.gaps.fresh.Trim()
	r.gaps.reported.Trim()
	r.inbox.ready.Trim()
	r.arrivals.estimator.Reset()
	if len(r.inbox.early) == 0 {
		r.inbox.early = nil
	}
	r.partial = nil
}
