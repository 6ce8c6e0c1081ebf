package loop

import (
	"container/heap"
	"time"
)

// BurstPackets in a row are no request or answer. Sent or left waiting in its last turn, they make a task heavy.
const BurstPackets = 8

// agenda holds the tasks that have a time. Light and heavy ones wait apart, so
// that a heartbeat does not queue behind a round of a thousand bulk senders.
type agenda struct{ light, heavy taskHeap }

func (a *agenda) next() time.Duration { return min(a.light.next(), a.heavy.next()) }

// contended reports whether more than one task is due.
func (a *agenda) contended(now time.Duration) bool {
	return max(a.light.next(), a.heavy.next()) <= now || a.light.secondIsDue(now) || a.heavy.secondIsDue(now)
}

func (a *agenda) heapOf(t *Task) *taskHeap {
	if t.heavy {
		return &a.heavy
	}
	return &a.light
}

// weigh classes t by the turn that it has just taken, unless that was empty. It must then be set.
func (a *agenda) weigh(t *Task, packets int) {
	if heavy := packets >= BurstPackets; heavy != t.heavy && packets > 0 {
		a.set(t, never)
		t.heavy = heavy
	}
}

// hasten has t run by a given time.
func (a *agenda) hasten(t *Task, at time.Duration) {
	if t.index < 0 || at < t.at {
		a.set(t, at)
	}
}

// set gives t its time, or with never takes it off the agenda.
func (a *agenda) set(t *Task, at time.Duration) {
	h := a.heapOf(t)
	switch t.at = at; {
	case at == never && t.index >= 0:
		heap.Remove(h, t.index)
	case at == never:
	case t.index < 0:
		heap.Push(h, t)
	default:
		(*h)[t.index].at = at
		heap.Fix(h, t.index)
	}
}

// taskHeap has the earliest task first.
type taskHeap []scheduled

// scheduled repeats the task's time, so that sifting stays within the heap's memory.
type scheduled struct {
	at   time.Duration
	task *Task
}

func (h taskHeap) next() time.Duration {
	if len(h) == 0 {
		return never
	}
	return h[0].at
}

func (h taskHeap) secondIsDue(now time.Duration) bool {
	return len(h) > 1 && h[1].at <= now || len(h) > 2 && h[2].at <= now
}

func (h taskHeap) Len() int           { return len(h) }
func (h taskHeap) Less(i, j int) bool { return h[i].at < h[j].at }

func (h taskHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].task.index, h[j].task.index = i, j
}

func (h *taskHeap) Push(x any) {
	t := x.(*Task)
	t.index = len(*h)
	*h = append(*h, scheduled{t.at, t})
}

func (h *taskHeap) Pop() any {
	last := len(*h) - 1
	t := (*h)[last].task
	(*h)[last], t.index = scheduled{}, -1
	*h = (*h)[:last]
	return t
}
