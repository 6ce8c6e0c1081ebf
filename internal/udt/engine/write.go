package engine

import (
	"errors"
	"fmt"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/buffer"
)

const (
	minBacklogBytes = 2 * buffer.MaxPageBytes
	maxBacklogBytes = 16 << 20
	// slowBacklogTime is how far the writer may run ahead on a slow line. What it
	// has written by a deadline has then left soon after.
	slowBacklogTime = 250 * time.Millisecond
	// lateWriteBytes holds a TLS alert. The second of two TLS ends to close
	// always sends one, to a peer that is no longer listening.
	lateWriteBytes = 128
	// answerRatio bytes received excuse the loss of one byte of short writes.
	answerRatio = 8
)

// backlog lets the writer run ahead of the sender by about one SYN of data. That
// covers a late wake-up, while what is unsent stays in the CPU's cache and a slow
// connection holds little.
type backlog struct {
	limitBytes   int
	blocked      bool   // a writer has met the limit
	waitingBytes int    // size of a message that found no space
	tickOffset   uint64 // the sender's offset one SYN ago
	longWriteEnd uint64 // the offset after the last write of more than lateWriteBytes
	wroteLate    bool   // to a peer that had closed
}

// afterBurst raises the limit if the sender ran dry while the writer was held back.
func (b *backlog) afterBurst(unsentBytes int) {
	if unsentBytes == 0 && b.blocked {
		b.limitBytes, b.blocked = min(2*b.limitBytes, maxBacklogBytes), false
	}
}

// onTick moves the limit towards what was sent in the last SYN.
func (b *backlog) onTick(offset uint64) {
	const decay = 16
	sent := int(min(offset-b.tickOffset, maxBacklogBytes))
	b.limitBytes, b.tickOffset = max(sent, b.limitBytes-b.limitBytes/decay, minBacklogBytes), offset
}

// unsentLimit is how many bytes may wait unsent. It is below minBacklogBytes only on
// a slow line, in a long queue for credit, or before the line's rate is known.
func (s *sender) unsentLimit() int {
	d := &s.congestion.decision
	burst := min(s.congestion.burst, spaceIn(d.Window, 0)) * s.payloadBytes
	bytesPerSecond := d.Rate * float64(s.payloadBytes)
	ahead := bytesPerSecond * slowBacklogTime.Seconds()
	switch {
	case s.cfg.MaxBytesPerSecond > 0:
		// The application chose the rate, and may count on Write not to wait for it.
	case bytesPerSecond == 0 && s.acked == 0:
		return burst
	case bytesPerSecond > 0 && ahead < minBacklogBytes:
		return max(int(ahead), 2*burst)
	case s.credit.longQueue:
		// One page, of which lendable adds the last packet. The others' bursts would be short otherwise.
		return (buffer.MaxPageBytes/s.payloadBytes - 1) * s.payloadBytes
	}
	return max(s.backlog.limitBytes, 2*burst)
}

// bufferSpace returns what Config.SendBufferBytes leaves.
func (s *sender) bufferSpace() int {
	if s.cfg.SendBufferBytes == 0 {
		return maxBacklogBytes
	}
	return s.cfg.SendBufferBytes - int(s.unackedBytes())
}

func (s *sender) writeSpace() int { return min(s.bufferSpace(), s.unsentLimit()-s.unsentBytes()) }

// lendable is the most that a writer may add at once. A fast one may exceed the
// limit by a page, which saves it calls.
func (s *sender) lendable() int {
	if s.unsentLimit() < minBacklogBytes {
		return min(s.writeSpace()+s.payloadBytes, s.bufferSpace())
	}
	return s.bufferSpace()
}

// WriteErr returns why nothing more can be written, or nil.
func (s *sender) WriteErr() error {
	switch {
	case s.sendErr == nil && s.writeClosed:
		return ErrWriteClosed
	case s.sendErr == nil && s.peerLeft:
		return ErrPeerClosed
	}
	return s.sendErr
}

// Writable reports whether a blocked writer should try again. It waits for
// half the backlog to drain, so that the writer wakes seldom.
func (s *sender) Writable() bool {
	return s.WriteErr() != nil || s.writeSpace() > 0 && s.unsentBytes() <= min(s.backlog.limitBytes, s.unsentLimit())/2 &&
		(s.buf.Fits(max(1, s.backlog.waitingBytes)) || s.buf.MayAsk())
}

// QueueFull reports whether a writer has to wait for the sender.
func (s *sender) QueueFull() bool {
	full := s.WriteErr() == nil && s.writeSpace() <= 0
	s.backlog.blocked = s.backlog.blocked || full
	return full
}

// Reserve lends space for the next bytes of a stream. It is empty if the
// writer has to wait. Otherwise the caller may fill it while other methods
// run, and must Commit before it reserves again.
func (s *sender) Reserve() ([]byte, error) {
	if err := s.WriteErr(); err != nil || s.QueueFull() {
		return nil, err
	}
	space := s.buf.Reserve()
	return space[:min(len(space), s.lendable())], nil
}

// Commit queues the first n bytes of the reserved space. It queues none, and
// says why, if the stream has ended meanwhile.
func (s *sender) Commit(n int) error {
	err := s.WriteErr()
	if err != nil {
		n = 0
	}
	s.buf.Commit(n)
	s.onWritten(n)
	if n == 0 && !s.ended() {
		s.releaseAcked()
	}
	return err
}

// Prepare returns the part of a draft that a source should fill next.
func (s *sender) Prepare(d *buffer.Draft) []byte { return s.buf.Prepare(d) }

// Adopt queues the first n bytes of a draft without copying them. It reports
// false if they have to be written in the usual way.
func (s *sender) Adopt(d *buffer.Draft, n int) bool {
	if s.WriteErr() != nil || s.writeSpace() <= 0 || n > s.lendable() || !s.buf.Adopt(d, n) {
		return false
	}
	s.onWritten(n)
	return true
}

// Write queues as much of p as there is space for, which may be nothing.
func (s *sender) Write(p []byte) (int, error) {
	written := 0
	for written < len(p) {
		space, err := s.Reserve()
		if len(space) == 0 {
			return written, err
		}
		n := copy(space, p[written:])
		if err := s.Commit(n); err != nil {
			return written, err
		}
		written += n
	}
	return written, nil
}

// WriteMessage queues all of p as one message, or reports false if the writer
// has to wait. A message is given up at expires, which may be Never.
func (s *sender) WriteMessage(p []byte, expires time.Duration, inOrder bool) (bool, error) {
	if err := s.WriteErr(); err != nil {
		return false, err
	}
	// Both ends must hold the whole message at once.
	most := min(int64(s.session.PeerWindow/2)*int64(s.session.PayloadBytes), s.cfg.SendBudget.MessageBytes())
	if len(p) == 0 || int64(len(p)) > most {
		return false, fmt.Errorf("%w: %d bytes, where 1 to %d fit (split it, or use a stream)", ErrMessageSize, len(p), most)
	}
	start := s.buf.End()
	if s.writeSpace() <= 0 || s.outbox.messages.Len() >= maxQueuedMessages+s.records.Len() || !s.buf.Append(p) {
		s.backlog.blocked, s.backlog.waitingBytes = true, len(p)
		return false, nil
	}
	s.outbox.add(start, s.buf.End(), expires, inOrder)
	s.backlog.waitingBytes = 0
	s.onWritten(len(p))
	return true, nil
}

// AwaitSpace says that a writer waits. If that is for the peer's reader, the peer is told.
func (s *sender) AwaitSpace() {
	if s.buf.Held() {
		s.acks.ping()
	}
}

// WithdrawMessage says that a writer no longer waits for space for its message.
func (s *sender) WithdrawMessage() {
	s.backlog.waitingBytes = 0
	s.buf.Withdraw()
}

func (s *sender) onWritten(n int) {
	if n > lateWriteBytes {
		s.backlog.longWriteEnd = s.Written()
	}
}

// LossErr is DeliveryErr, except for a short last write that the peer did not wait
// for. Short writes in proportion to what the peer sent are excused too, since
// protocols such as HTTP/2 answer its data with window updates.
func (s *sender) LossErr() error {
	most := uint64(lateWriteBytes)
	if s.Written()-s.lostBytes >= s.backlog.longWriteEnd {
		most += s.traffic.BytesReceived / answerRatio
	}
	if s.lostBytes <= most && errors.Is(s.sendErr, ErrPeerClosed) {
		return nil
	}
	return s.DeliveryErr()
}

// takeLateWrite accepts the first write to a peer that has closed, if it is short.
func (s *sender) takeLateWrite(bytes int) bool {
	if s.backlog.wroteLate || s.lostBytes > 0 || s.writeClosed || !errors.Is(s.WriteErr(), ErrPeerClosed) || s.Unacked() {
		return false
	}
	s.backlog.wroteLate = bytes > 0
	if bytes > lateWriteBytes {
		return false
	}
	s.end(ErrPeerClosed)
	s.buf.Commit(bytes)
	s.offset, s.lostBytes = s.buf.End(), uint64(bytes)
	return true
}
