package netpath

import (
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/buffer"
)

// Line holds packets until they are due. The zero Line is empty.
//
// Nearly all come in order, so it keeps a few ordered runs rather than a heap.
type Line[T any] struct {
	runs  []buffer.Ring[held[T]]
	first int // the run whose front is due soonest
}

type held[T any] struct {
	due    time.Duration
	packet T
}

// Put adds a packet. With a positive swapBack it changes places with the one so
// far before it, or with the earliest that has not left.
func (l *Line[T]) Put(packet T, due time.Duration, swapBack int) {
	i := 0
	for i < len(l.runs) && l.runs[i].Len() > 0 && l.runs[i].At(l.runs[i].Len()-1).due > due {
		i++
	}
	if i == len(l.runs) {
		l.runs = append(l.runs, buffer.Ring[held[T]]{})
	}
	if due < l.Due() {
		l.first = i
	}
	run := &l.runs[i]
	if swapBack > 0 && run.Len() > 0 {
		other := &run.At(max(run.Len()-swapBack, 0)).packet
		packet, *other = *other, packet
	}
	run.Push(held[T]{due, packet})
}

// Due returns when the next packet is due, or Never.
func (l *Line[T]) Due() time.Duration { return l.dueIn(l.first) }

func (l *Line[T]) dueIn(run int) time.Duration {
	if run >= len(l.runs) || l.runs[run].Len() == 0 {
		return Never
	}
	return l.runs[run].At(0).due
}

// Front returns the next packet, which is valid until the line changes.
func (l *Line[T]) Front() *T { return &l.runs[l.first].At(0).packet }

// Pop removes the next packet.
func (l *Line[T]) Pop() T {
	packet := l.runs[l.first].Pop().packet
	l.first = 0
	for i := 1; i < len(l.runs); i++ {
		if l.dueIn(i) < l.Due() {
			l.first = i
		}
	}
	return packet
}
