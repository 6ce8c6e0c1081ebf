package engine

import (
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// maxQueuedMessages bounds the bookkeeping for tiny messages not yet sent.
const maxQueuedMessages = 4096

// message is one WriteMessage, from then until it is acknowledged.
type message struct {
	start, end uint64 // offsets in the stream
	expires    time.Duration
	// Its packets so far are those from firstPacket on.
	firstPacket           uint64
	packets               uint32
	sentBefore, sentBytes uint64 // payload of earlier packets, and of these
	word                  wire.MessageWord
	givenUp               bool
}

// outbox keeps the boundaries of the messages in the send buffer.
type outbox struct {
	messages buffer.Ring[message]
	current  int    // index of the first with bytes not yet in a packet
	count    uint64 // of all messages ever
	// skippedBytes of expired messages were never sent.
	skippedBytes uint64
	dropSent     bool // for the current message, since the last probe timeout
}

func (o *outbox) add(start, end uint64, expires time.Duration, inOrder bool) {
	word := wire.NthMessage(o.count)
	if inOrder {
		word |= wire.MessageInOrder
	}
	o.messages.Push(message{start: start, end: end, expires: expires, word: word})
	o.count++
}

// onSent records that packet n of the current message has left.
func (o *outbox) onSent(n uint64, word wire.MessageWord, bytes int) {
	m := o.messages.At(o.current)
	if m.packets == 0 {
		m.firstPacket, m.sentBefore = n, m.start-o.skippedBytes
	}
	m.sentBytes += uint64(bytes)
	m.packets++
	if word&wire.MessageLast != 0 {
		o.current++
	}
}

// release forgets the messages that end by offset.
func (o *outbox) release(offset uint64) {
	for o.current > 0 && o.messages.At(0).end <= offset {
		o.messages.Pop()
		o.current--
	}
}

func (o *outbox) find(word wire.MessageWord) *message {
	return o.messages.At(word.Since(o.messages.At(0).word))
}

// cutMessagePacket is cutPacket in message mode.
func (q *sendQueue) cutMessagePacket(now time.Duration) ([]byte, wire.MessageWord) {
	m := q.outbox.messages.At(q.outbox.current)
	if now >= m.expires {
		return nil, 0
	}
	body, word := q.buf.Slice(q.offset, min(q.payloadBytes, int(m.end-q.offset))), m.word
	if q.offset == m.start {
		word |= wire.MessageFirst
	}
	if q.offset+uint64(len(body)) == m.end {
		word |= wire.MessageLast
	}
	return body, word
}

// expiryWake returns when expireMessages has work.
func (q *sendQueue) expiryWake() time.Duration {
	o := &q.outbox
	if o.current == o.messages.Len() || o.dropSent && q.next >= q.peerLimit {
		return Never
	}
	return o.messages.At(o.current).expires
}

// expireMessages skips what is left of the messages whose time has ended.
//
// The receiver may have every packet of one that is partly sent, and would keep
// them until the next message. So that message takes one more packet number,
// for which only a message drop is ever sent. Any receiver then finds it
// incomplete, and has to acknowledge that. Until the window has space for the
// number, the message's last byte stays unsent in its place.
func (s *sender) expireMessages(now time.Duration, out Output) {
	o := &s.outbox
	for now >= s.expiryWake() {
		m := o.messages.At(o.current)
		s.giveUp(m)
		o.skippedBytes += m.end - 1 - s.offset
		s.offset = m.end - 1
		if m.packets > 0 && s.next >= s.peerLimit {
			s.sendDrop(now, out, m.word)
			o.dropSent = true
			s.releaseAcked()
			return
		}
		if m.packets > 0 {
			if s.acked == s.next {
				s.recovery.restart(now)
			}
			s.records.Push(record{offset: s.offset, word: m.word, sentAt: now})
			s.next++
			m.packets++
			s.sendDrop(now, out, m.word) // if the link refuses it, it counts as lost
		}
		s.offset++
		o.skippedBytes++
		o.current++
		o.dropSent = false
		s.releaseAcked()
	}
}

func (q *sendQueue) giveUp(m *message) {
	if !m.givenUp {
		m.givenUp = true
		q.traffic.MessagesExpired++
	}
}

// expired reports whether a packet's message is past its time to live.
func (q *sendQueue) expired(now time.Duration, rec *record) bool {
	return q.session.Messages && now >= q.outbox.find(rec.word).expires
}

// sendDrop tells the peer to stop waiting for a message. It stands for a
// retransmission of all its packets, and is repeated like one.
func (q *sendQueue) sendDrop(now time.Duration, out Output, word wire.MessageWord) bool {
	m := q.outbox.find(word)
	from, to := max(m.firstPacket, q.acked), m.firstPacket+uint64(m.packets)
	r := wire.Range{First: q.session.SendISN.Add(min(from, to-1)), Last: q.session.SendISN.Add(to - 1)}
	send := func(r wire.Range) bool {
		return q.sendControl(out, wire.KindDrop, uint32(word.Number()), 0, wire.AppendDrop(q.scratch[:0], r))
	}
	if r.Last < r.First { // libudt mishandles a range across the wrap
		if !send(wire.Range{First: r.First, Last: wire.MaxSeq}) {
			return false
		}
		r.First = 0
	}
	if !send(r) {
		return false
	}
	q.giveUp(m)
	for n := from; n < to; n++ {
		q.record(n).markResent(now)
	}
	return true
}
