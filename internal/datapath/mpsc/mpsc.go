// Package mpsc is a queue for many producers and one consumer. It has no lock,
// so a producer that Go preempts holds up neither the consumer nor the others.
package mpsc

import "sync/atomic"

// Node is one place in a queue. It may be pushed again once Drain has handed out its value.
type Node[T any] struct {
	Value T
	next  *Node[T]
}

// Queue is first in, first out. The zero Queue is empty.
type Queue[T any] struct {
	newest atomic.Pointer[Node[T]]
}

// Push appends n, and reports whether the queue was empty.
func (q *Queue[T]) Push(n *Node[T]) (wasEmpty bool) {
	for {
		newest := q.newest.Load()
		n.next = newest
		if q.newest.CompareAndSwap(newest, n) {
			return newest == nil
		}
	}
}

// Empty reports whether nothing waits.
func (q *Queue[T]) Empty() bool { return q.newest.Load() == nil }

// Drain empties the queue and calls f with each value, oldest first.
func (q *Queue[T]) Drain(f func(T)) {
	if q.Empty() {
		return
	}
	var oldest *Node[T]
	for n := q.newest.Swap(nil); n != nil; {
		older := n.next
		n.next = oldest
		oldest, n = n, older
	}
	for oldest != nil {
		n := oldest
		oldest, n.next = n.next, nil
		f(n.Value)
	}
}
