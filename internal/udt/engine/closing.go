package engine

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

type phase uint8

const (
	phaseOpen phase = iota
	// phaseLeaving repeats our Bye, until it is confirmed if the peer can.
	phaseLeaving
	// phaseLastAck waits a little for the ACK that libudt's shutdown can overtake.
	phaseLastAck
	// phaseResetting and phaseConfirming each have one thing left to send.
	phaseResetting
	phaseConfirming
	phaseDone
)

const (
	maxByes     = 6
	resetCopies = 3
	// lastAckWait, and a round trip, is how long phaseLastAck lasts. It is libudt's timer step.
	lastAckWait = 10 * cc.SYN
)

// closing ends the two streams and then the connection.
//
// Between xdpudt ends, an ACK's flags carry the end of each stream with its
// last packet number, so EOF means that everything arrived. Plain UDT has only
// the shutdown packet, which is sent once everything is acknowledged.
type closing struct {
	*path
	s *sender
	r *receiver

	phase      phase
	nextAt     time.Duration // outside phaseOpen
	byes       int           // sent so far
	closedAt   time.Duration
	peerUnread bool // the peer closed on data that it had not read
}

// Done reports whether the connection has finished with the network. What it
// received can still be read.
func (k *closing) Done() bool { return k.phase == phaseDone }

// listens reports whether packets from the peer still matter.
func (k *closing) listens() bool { return k.phase < phaseResetting }

// Err returns why the connection failed, or nil.
func (k *closing) Err() error { return k.r.failure }

// FinErr returns why our Fin was not acknowledged, so that the peer may never
// learn where our stream ends, or nil. One that has closed does not need to.
func (k *closing) FinErr() error {
	if s := k.s; !s.finAcked && s.ended() && !errors.Is(s.sendErr, ErrPeerClosed) && k.byes == 0 {
		return fmt.Errorf("%w; the end of the stream was not acknowledged", s.sendErr)
	}
	return nil
}

// EndErr returns nil if the peer of a connection that is done has read our
// whole stream, or can do so up to EOF.
func (k *closing) EndErr() error {
	err := cmp.Or(k.s.DeliveryErr(), k.FinErr())
	if k.peerUnread {
		return cmp.Or(err, ErrUnread)
	}
	return err
}

// TakeLateWrite accepts the first write to a peer that has closed, as TCP would,
// if it is short. It counts as not delivered.
func (k *closing) TakeLateWrite(bytes int) bool { return k.Err() == nil && k.s.takeLateWrite(bytes) }

// CloseWrite ends our stream after what has been written.
func (k *closing) CloseWrite() error {
	if !k.session.Extended {
		return fmt.Errorf("%w: the peer speaks plain UDT, which has no half-close", errors.ErrUnsupported)
	}
	if !k.s.writeClosed {
		k.s.writeClosed, k.r.ack.dueAt = true, 0
	}
	return k.s.DeliveryErr()
}

// Close ends our stream after what has been written, and stops reading.
func (k *closing) Close(now time.Duration) {
	if k.r.closed {
		return
	}
	k.s.writeClosed, k.closedAt = true, now
	k.r.close()
	if k.session.Extended {
		k.r.ack.dueAt = 0
	}
}

// Abort gives up both streams at once.
func (k *closing) Abort(now time.Duration) {
	k.Close(now)
	if k.listens() {
		k.reset(now, ErrAborted)
	}
}

// Fail ends the connection without a word to the peer, which can no longer be reached.
func (k *closing) Fail(now time.Duration, err error) {
	if !k.Done() {
		k.finish(now, err)
		k.s.settleCredit(now) // since no Transmit will follow
	}
}

// reset ends the connection and tells the peer.
func (k *closing) reset(now time.Duration, err error) {
	k.finish(now, err)
	k.phase, k.nextAt = phaseResetting, 0
}

// finish ends the connection. A nil err means an orderly end.
func (k *closing) finish(now time.Duration, err error) {
	if k.phase == phaseOpen {
		k.r.failure = err
		k.s.chargeLimit(now)
	}
	k.s.end(cmp.Or(err, ErrPeerClosed))
	k.phase, k.nextAt = phaseDone, Never
}

// onFlags takes what an extended ACK says about the peer's closing.
func (k *closing) onFlags(now time.Duration, flags wire.Flags) {
	if flags&(wire.FlagClosed|wire.FlagBye) != 0 {
		k.peerUnread = k.peerUnread || flags&wire.FlagUnread != 0
		k.s.end(ErrPeerClosed)
	}
	if flags&wire.FlagBye != 0 {
		crossed := k.phase == phaseLeaving && k.byes > 0 // so ours will do for a confirmation
		k.finish(now, k.truncation())
		if !crossed {
			k.phase, k.nextAt = phaseConfirming, 0
		}
	}
}

// truncation returns an error if the peer left before all its data arrived.
func (k *closing) truncation() error {
	if k.r.receivedAll() || k.r.closed {
		return nil
	}
	return ErrReset
}

// onShutdown reports whether the packet was valid.
func (k *closing) onShutdown(now time.Duration) bool {
	switch {
	case k.phase == phaseLeaving:
		k.Fail(now, nil)
	case k.session.Extended:
		return false // it only ever confirms our Bye
	case k.phase == phaseOpen:
		k.r.finReceived, k.r.final = true, k.r.reached
		k.r.failure, k.s.peerLeft = k.truncation(), true
		k.s.chargeLimit(now)
		k.phase, k.nextAt = phaseLastAck, now
		if k.s.Unacked() {
			k.nextAt += k.hostRTT.bound() + lastAckWait
		}
	}
	return true
}

// satisfied reports whether a closed connection needs no more from its peer.
func (k *closing) satisfied() bool {
	return k.r.closed && !k.s.Unacked() && (!k.session.Extended || k.s.finAcked || k.s.ended())
}

// advance sends what the phase calls for. The connection stays open while packets are held.
func (k *closing) advance(now time.Duration, out Output, held bool) {
	if k.phase == phaseOpen && k.satisfied() && !held {
		k.s.chargeLimit(now)
		k.phase, k.nextAt = phaseLeaving, now
	}
	switch {
	case k.phase == phaseOpen || now < k.nextAt:
		return
	case k.phase == phaseLeaving && k.byes < maxByes:
		k.sendBye(now, out)
		return
	case k.phase == phaseResetting:
		k.sendReset(out)
	case k.phase == phaseConfirming:
		k.sendSignal(out, wire.KindShutdown, 0)
	}
	k.finish(now, nil)
}

func (k *closing) sendBye(now time.Duration, out Output) {
	if !k.s.acks.send(now, out, !k.session.Extended, wire.FlagBye) {
		return
	}
	k.nextAt = now + k.probeTimeout(k.byes)
	if !k.session.Extended {
		k.sendSignal(out, wire.KindShutdown, 0)
		k.nextAt = now + cc.SYN/2
	}
	k.byes++
}

func (k *closing) sendReset(out Output) {
	for range resetCopies {
		if k.session.Extended {
			k.sendSignal(out, wire.KindReset, 0)
		} else if k.s.Written() == 0 && errors.Is(k.Err(), ErrAborted) {
			// To a plain peer a shutdown means the end of our stream, so
			// it is safe only if that stream never began.
			k.sendSignal(out, wire.KindShutdown, 0)
		}
	}
}
