package engine

import (
	"errors"
	"fmt"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

type phase uint8

const (
	phaseOpen phase = iota
	// phaseLeaving repeats our goodbye, until it is confirmed if the peer can.
	phaseLeaving
	// phaseLastAck waits a little for the ACK that libudt's shutdown can overtake.
	phaseLastAck
	// phaseResetting and phaseConfirming each have one thing left to send.
	phaseResetting
	phaseConfirming
	phaseDone
)

const (
	goodbyes    = 6
	resetCopies = 3
)

// closing ends the two streams and then the connection.
//
// Between xdpudt ends, a report's flags carry the end of each stream with its
// last packet number, so EOF means that everything arrived. Plain UDT has only
// the shutdown packet, which is sent once everything is acknowledged.
type closing struct {
	phase  phase
	nextAt time.Duration // outside phaseOpen
	tries  int
	err    error // why the connection failed

	writeClosed, closed bool // by CloseWrite or Close, and by Close
	closedAt            time.Duration
	finSent, finAcked   bool
	// unread is true if we closed on data that was not read, and peerUnread if the peer did.
	unread, peerUnread bool

	peerFin bool
	final   uint64 // where the peer's stream ends, if peerFin
	// sendErr is why nothing more can be sent, and lostBytes what was given up then.
	sendErr   error
	lostBytes uint64
	// longWriteEnd is the offset after the last write of more than farewellBytes.
	longWriteEnd uint64
	wroteLate    bool // to a peer that had closed
}

// Done reports whether the connection has finished with the network. What it
// received can still be read.
func (c *Conn) Done() bool { return c.closing.phase == phaseDone }

// Err returns why the connection failed, or nil.
func (c *Conn) Err() error { return c.closing.err }

func (c *Conn) sendEnded() bool { return c.closing.sendErr != nil }

func (c *Conn) receivedAll() bool { return c.closing.peerFin && c.receiver.next >= c.closing.final }

// CloseWrite ends our stream after what has been written.
func (c *Conn) CloseWrite() error {
	if !c.session.Extended {
		return fmt.Errorf("%w: the peer speaks plain UDT, which has no half-close", errors.ErrUnsupported)
	}
	if k := &c.closing; !k.writeClosed {
		k.writeClosed = true
		c.acks.dueAt = 0
	}
	return c.DeliveryErr()
}

// Close ends our stream after what has been written, and stops reading.
func (c *Conn) Close(now time.Duration) {
	k := &c.closing
	if k.closed {
		return
	}
	// Part of a message that is left at the end of the stream has expired.
	k.unread = c.hasData() || c.receiver.unreadBytes > 0 && !c.receivedAll()
	k.writeClosed, k.closed, k.closedAt = true, true, now
	c.receiver.buf.Abandon()
	c.receiver.unreadBytes = 0
	c.gaps, c.inbox = gaps{}, inbox{}
	if c.session.Extended {
		c.acks.dueAt = 0
	}
}

// Abort gives up both streams at once.
func (c *Conn) Abort(now time.Duration) {
	c.Close(now)
	if c.closing.phase < phaseResetting {
		c.fail(now, ErrAborted)
	}
}

// Fail ends the connection without a word to the peer, because the driver can
// no longer reach it.
func (c *Conn) Fail(now time.Duration, err error) {
	if !c.Done() {
		c.finish(now, err)
		c.settleClaim(now, c.claim.asked)
	}
}

// fail ends the connection and tells the peer.
func (c *Conn) fail(now time.Duration, err error) {
	c.finish(now, err)
	c.closing.phase, c.closing.nextAt = phaseResetting, 0
}

// finish ends the connection. A nil err means an orderly end.
func (c *Conn) finish(now time.Duration, err error) {
	k := &c.closing
	if k.phase == phaseOpen {
		k.err = err
		c.chargeLimit(now)
	}
	if err == nil {
		err = ErrPeerClosed
	}
	c.endSending(err)
	k.phase, k.nextAt = phaseDone, Never
}

// endSending gives up whatever is not acknowledged.
func (c *Conn) endSending(err error) {
	if c.sendEnded() {
		return
	}
	s := &c.sender
	if c.closing.lostBytes = s.buf.End() - s.offsetOf(s.acked); c.closing.lostBytes > 0 {
		err = fmt.Errorf("%w; %d bytes were not acknowledged", err, c.closing.lostBytes)
	}
	c.closing.sendErr = err
	s.buf.Abandon()
	s.records = buffer.Ring[record]{}
	s.acked, s.reached, s.offset = s.next, s.next, s.buf.End()
	c.recovery = recovery{report: c.recovery.report, progressAt: c.recovery.progressAt}
	c.outbox = outbox{}
	c.mtu.nextAt = Never
}

// checkFin announces the end of our stream once its last packet has left.
func (c *Conn) checkFin(now time.Duration) {
	k, s := &c.closing, &c.sender
	if k.writeClosed && !k.finSent && c.session.Extended && s.unsentBytes() == 0 && k.lostBytes == 0 {
		k.finSent = true
		if s.acked == s.next {
			c.recovery.restart(now)
		}
		c.ping()
	}
}

func (c *Conn) closeFlags() wire.Flags {
	flags := c.messageFlags()
	if c.closing.finSent {
		flags |= wire.FlagFin
	}
	if c.receivedAll() {
		flags |= wire.FlagFinished
	}
	if c.closing.closed {
		flags |= wire.FlagClosed
	}
	if c.closing.unread {
		flags |= wire.FlagUnread
	}
	return flags
}

// onFlags takes what a report says about the peer's stream and state.
func (c *Conn) onFlags(now, at time.Duration, stamp wire.Micros, a *wire.Ack) {
	k, r := &c.closing, &c.receiver
	if a.Flags&wire.FlagPing != 0 {
		c.onPing(now, at, stamp)
	}
	c.onMessageFlags(a.Flags)
	end := a.SendNext.Number(c.session.ReceiveISN, r.next)
	if a.Flags&(wire.FlagPing|wire.FlagFin) != 0 && end >= int64(r.reached) && end <= int64(r.granted) && !k.peerFin {
		if uint64(end) > r.reached && !k.closed {
			c.noteSent(at, uint64(end))
		}
		if a.Flags&wire.FlagFin != 0 {
			k.peerFin, k.final = true, uint64(end)
		}
	}
	if a.Flags&wire.FlagFinished != 0 && k.finSent && !c.Unacked() {
		k.finAcked = true
	}
	if a.Flags&(wire.FlagClosed|wire.FlagBye) != 0 {
		k.peerUnread = k.peerUnread || a.Flags&wire.FlagUnread != 0
		c.endSending(ErrPeerClosed)
	}
	if a.Flags&wire.FlagBye != 0 {
		crossed := k.phase == phaseLeaving && k.tries > 0 // so ours will do for a confirmation
		if c.finish(now, c.truncation()); !crossed {
			k.phase, k.nextAt = phaseConfirming, 0
		}
	}
}

// truncation returns an error if the peer left before all its data arrived.
func (c *Conn) truncation() error {
	if c.receivedAll() || c.closing.closed {
		return nil
	}
	return ErrReset
}

func (c *Conn) onShutdown(now time.Duration) bool {
	k := &c.closing
	switch {
	case k.phase == phaseLeaving:
		c.finish(now, nil)
	case c.session.Extended:
		return false // it only ever confirms our goodbye
	case k.phase == phaseOpen:
		k.peerFin, k.final = true, c.receiver.reached
		k.err = c.truncation()
		c.chargeLimit(now)
		k.phase, k.nextAt = phaseLastAck, now
		if c.Unacked() {
			k.nextAt += c.hostRTT.bound() + 10*cc.SYN
		}
	}
	return true
}

// satisfied reports whether a closed connection needs no more from its peer.
func (c *Conn) satisfied() bool {
	k := &c.closing
	return k.closed && !c.Unacked() && (!c.session.Extended || k.finAcked || c.sendEnded())
}

func (c *Conn) advanceClose(now time.Duration, out Output) {
	k := &c.closing
	if k.phase == phaseOpen && c.satisfied() && c.liveness.holdUntil == 0 {
		c.chargeLimit(now)
		k.phase, k.nextAt = phaseLeaving, now
	}
	if k.phase == phaseOpen || now < k.nextAt {
		return
	}
	switch k.phase {
	case phaseLeaving:
		if k.tries < goodbyes {
			c.sayGoodbye(now, out)
			return
		}
	case phaseResetting:
		c.sendReset(out)
	case phaseConfirming:
		c.sendSignal(out, wire.KindShutdown, 0)
	}
	c.finish(now, nil)
}

func (c *Conn) sayGoodbye(now time.Duration, out Output) {
	k := &c.closing
	if !c.sendAck(now, out, !c.session.Extended, wire.FlagBye) {
		return
	}
	k.nextAt = now + c.retryAfter(k.tries)
	if !c.session.Extended {
		c.sendSignal(out, wire.KindShutdown, 0)
		k.nextAt = now + cc.SYN/2
	}
	k.tries++
}

func (c *Conn) sendReset(out Output) {
	for range resetCopies {
		if c.session.Extended {
			c.sendSignal(out, wire.KindReset, 0)
		} else if c.sender.buf.End() == 0 && errors.Is(c.closing.err, ErrAborted) {
			// To a plain peer a shutdown means the end of our stream, so
			// it is safe only if that stream never began.
			c.sendSignal(out, wire.KindShutdown, 0)
		}
	}
}
