package engine

import (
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
	q     *receiveQueue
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

func (in *inbox) absenceWake() time.Duration {
	if !in.awaited {
		return Never
	}
	return in.absentAt
}

// unfinished reports whether the reader can free nothing until the message that
// has begun is whole.
func (in *inbox) unfinished() bool {
	return in.openFrom < in.scanned && in.ready.Len() == 0
}

// completes reports whether packet n is one that an unfinished message waits for.
func (in *inbox) completes(n uint64, word wire.MessageWord) bool {
	if !in.unfinished() {
		return false
	}
	_, open, _ := in.q.buf.Packet(in.openFrom)
	return n == in.q.next || word.Number() == wire.MessageWord(open).Number()
}

// onStored looks for messages that the arrival of packet n completed.
func (in *inbox) onStored(n uint64, word wire.MessageWord) {
	if n < in.q.next {
		in.scanInOrder()
	} else if word&wire.MessageInOrder == 0 {
		in.assembleEarly(n, word)
	}
}

func (in *inbox) scanInOrder() {
	for in.scanned < in.q.next {
		n := in.scanned
		if n < in.q.buf.Head() { // read early, and freed since
			in.scanned, in.openFrom = in.q.buf.Head(), in.q.buf.Head()
			continue
		}
		in.scanned++
		_, w, claimed := in.q.buf.Packet(n)
		word := wire.MessageWord(w)
		if len(in.early) > 0 {
			delete(in.early, word.Number())
		}
		if claimed || word&wire.MessageFirst != 0 {
			in.discard(span{in.openFrom, n}) // its end was dropped
			in.openFrom = n
		}
		switch {
		case claimed:
			in.openFrom = n + 1
		case in.openFrom == n && word&wire.MessageFirst == 0:
			in.discard(span{n, n + 1}) // its start was dropped
			in.openFrom = n + 1
		case word&wire.MessageLast != 0:
			in.ready.Push(span{in.openFrom, n + 1})
			in.openFrom = n + 1
		}
	}
	// Every packet of a dropped message may have arrived, except those never sent.
	if in.openFrom < min(in.scanned, in.droppedEnd) {
		if _, word, _ := in.q.buf.Packet(in.openFrom); wire.MessageWord(word).Number() == in.dropped.Number() {
			in.discard(span{in.openFrom, in.scanned})
			in.openFrom = in.scanned
		}
	}
}

func (in *inbox) assembleEarly(n uint64, word wire.MessageWord) {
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
		in.q.buf.Claim(a.from, a.to)
		in.ready.Push(a.span)
		return
	}
	if in.early == nil {
		in.early = make(map[wire.MessageWord]assembly)
	}
	in.early[word.Number()] = a
}

func (in *inbox) spanBytes(s span) int {
	bytes := 0
	for n := s.from; n < s.to; n++ {
		payload, _, _ := in.q.buf.Packet(n)
		bytes += len(payload)
	}
	return bytes
}

func (in *inbox) discard(s span) {
	if s.from < s.to {
		in.q.unreadBytes -= int64(in.spanBytes(s))
		in.q.buf.Retire(s.from, s.to)
	}
}
