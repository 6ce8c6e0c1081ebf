package engine

import (
	"math"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// record describes a packet from when it is first sent until it is acknowledged.
type record struct {
	offset  uint64 // in the stream
	sentAt  time.Duration
	word    wire.MessageWord
	size    uint16
	resends uint8 // stops at its maximum
	queued  bool  // waiting in recovery.lost
}

func (rec *record) markResent(now time.Duration) {
	rec.queued, rec.sentAt = false, now
	rec.resends = min(rec.resends, math.MaxUint8-1) + 1
}

// sendQueue holds our stream from when it is written until it is acknowledged,
// and cuts it into packets. acked <= reached <= next always holds.
type sendQueue struct {
	*path
	buf     buffer.Send
	records buffer.Ring[record] // of packets acked to next
	offset  uint64              // first byte not yet in a packet
	outbox  outbox

	acked     uint64 // first packet not acknowledged
	reached   uint64 // first packet beyond all the peer has seen or missed
	next      uint64 // first packet not sent
	peerLimit uint64 // first packet beyond the peer's window

	writeClosed, finSent, finAcked bool
	// peerLeft is true once a plain peer has sent its shutdown.
	peerLeft bool
	// sendErr is why nothing more can be sent, and lostBytes were given up then.
	sendErr   error
	lostBytes uint64
}

func (q *sendQueue) record(n uint64) *record { return q.records.At(int(n - q.acked)) }

// number returns the packet of ours that a sequence number stands for, which may be negative.
func (q *sendQueue) number(seq wire.Seq) int64 { return seq.Number(q.session.SendISN, q.acked) }

// offsetOf returns where packet n starts, for n from acked to next.
func (q *sendQueue) offsetOf(n uint64) uint64 {
	if n == q.next {
		return q.offset
	}
	return q.record(n).offset
}

// sentBefore returns the payload of the packets before n, for n from acked to next.
// That is less than their offset by what was never sent of expired messages.
func (q *sendQueue) sentBefore(n uint64) uint64 {
	if n == q.next || q.outbox.skippedBytes == 0 {
		return q.offsetOf(n) - q.outbox.skippedBytes
	}
	rec := q.record(n)
	m := q.outbox.find(rec.word)
	return m.sentBefore + min(rec.offset-m.start, m.sentBytes)
}

func (q *sendQueue) bytesSince(n uint64) uint64 { return q.sentBefore(q.next) - q.sentBefore(n) }

// packetsSince measures what was sent from packet n on, in full packets.
func (q *sendQueue) packetsSince(n uint64) float64 {
	return float64(q.bytesSince(n)) / float64(q.payloadBytes)
}

func (q *sendQueue) unsentBytes() int     { return int(q.buf.End() - q.offset) }
func (q *sendQueue) unackedBytes() uint64 { return q.buf.End() - q.offsetOf(q.acked) }
func (q *sendQueue) ended() bool          { return q.sendErr != nil }

// UnsentPackets returns how many full ones wait.
func (q *sendQueue) UnsentPackets() int { return q.unsentBytes() / q.payloadBytes }

// Written returns the number of bytes written so far.
func (q *sendQueue) Written() uint64 { return q.buf.End() }

// Unacked reports whether some written byte still awaits its acknowledgement.
func (q *sendQueue) Unacked() bool { return (q.acked < q.next || q.unsentBytes() > 0) && !q.ended() }

// Delivered reports whether the first n bytes written are acknowledged. If
// they never will be, it says why.
func (q *sendQueue) Delivered(n uint64) (bool, error) {
	if q.offsetOf(q.acked) < n {
		return false, nil
	}
	if q.lostBytes > 0 && q.Written()-q.lostBytes < n {
		return false, q.sendErr
	}
	return true, nil
}

// DeliveryErr returns why some written bytes will never be acknowledged, or nil.
func (q *sendQueue) DeliveryErr() error {
	if q.lostBytes > 0 {
		return q.sendErr
	}
	return nil
}

// awaitsPeer reports whether the peer owes us an ACK or a window.
func (q *sendQueue) awaitsPeer() bool {
	return !q.ended() && (q.acked < q.next || q.unsentBytes() > 0 && q.next >= q.peerLimit || q.finSent && !q.finAcked)
}

// peerWindowShut reports whether the peer's buffer is full.
func (q *sendQueue) peerWindowShut() bool {
	if q.session.Extended {
		return q.peerLimit <= q.acked
	}
	return q.peerLimit <= q.acked+plainMinWindow
}

// oldestResends returns how often the first unacknowledged packet has been retransmitted.
func (q *sendQueue) oldestResends() uint8 {
	if q.acked == q.next {
		return 0
	}
	return q.record(q.acked).resends
}

// cutPacket returns the next packet's payload, which is empty if there is none.
func (q *sendQueue) cutPacket(now time.Duration) ([]byte, wire.MessageWord) {
	switch {
	case q.unsentBytes() == 0:
		return nil, 0
	case q.session.Messages:
		return q.cutMessagePacket(now)
	}
	// A stream's receiver ignores the word, so each packet is its own message.
	return q.buf.Slice(q.offset, q.payloadBytes), wire.MessageFirst | wire.MessageLast | wire.NthMessage(q.next)
}

// onSent records the packet that cutPacket returned.
func (q *sendQueue) onSent(now time.Duration, word wire.MessageWord, bytes int) {
	if q.session.Messages {
		q.outbox.onSent(q.next, word, bytes)
	}
	q.records.Push(record{offset: q.offset, sentAt: now, word: word, size: uint16(bytes)})
	q.next++
	q.offset += uint64(bytes)
}

func (q *sendQueue) releaseAcked() {
	offset := q.offsetOf(q.acked)
	q.buf.Release(offset)
	q.outbox.release(offset)
}
