package loop

import (
	"container/heap"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/buffer"
)

// The classes of task, in the order in which they are served.
const (
	sparseClass = iota
	bulkClass
	classes
)

// scheduler holds the tasks that have a time. Those that are due take turns
// within their class, as the flows of Linux's fq do. So a heartbeat does not
// wait for a round of a thousand bulk senders.
type scheduler struct {
	now    time.Duration
	timers timerHeap
	ready  [classes]buffer.Ring[*Task]
}

func (s *scheduler) anyReady() bool {
	return s.ready[sparseClass].Len()+s.ready[bulkClass].Len() > 0
}

// next returns when the first task is due.
func (s *scheduler) next() time.Duration {
	switch {
	case s.anyReady():
		return s.now
	case len(s.timers) > 0:
		return s.timers[0].at
	default:
		return never
	}
}

// advance makes the tasks ready whose time has come.
func (s *scheduler) advance(now time.Duration) {
	s.now = now
	for len(s.timers) > 0 && s.timers[0].at <= now {
		s.runBy(s.timers[0].task, now)
	}
}

// runBy has t run by a given time. It never puts a task off.
func (s *scheduler) runBy(t *Task, at time.Duration) {
	switch {
	case t.ready || at == never:
	case at <= s.now:
		s.cancelTimer(t)
		t.ready = true
		if t.bulk {
			s.ready[bulkClass].Push(t)
		} else {
			s.ready[sparseClass].Push(t)
		}
	case t.timer == noTimer:
		t.timer = len(s.timers)
		s.timers = append(s.timers, timer{at, t}) // heap.Push would allocate
		heap.Fix(&s.timers, t.timer)
	case at < s.timers[t.timer].at:
		s.timers[t.timer].at = at
		heap.Fix(&s.timers, t.timer)
	}
}

func (s *scheduler) cancelTimer(t *Task) {
	if t.timer != noTimer {
		heap.Remove(&s.timers, t.timer)
	}
}

// noTimer is the place in the heap of a task that has none.
const noTimer = -1

type timer struct {
	at   time.Duration
	task *Task
}

// timerHeap implements heap.Interface, with the earliest timer first.
type timerHeap []timer

func (h timerHeap) Len() int           { return len(h) }
func (h timerHeap) Less(i, j int) bool { return h[i].at < h[j].at }
func (h *timerHeap) Push(x any)        { *h = append(*h, x.(timer)) }

func (h timerHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].task.timer, h[j].task.timer = i, j
}

func (h *timerHeap) Pop() any {
	last := len(*h) - 1
	(*h)[last].task.timer = noTimer
	(*h)[last] = timer{}
	*h = (*h)[:last]
	return nil
}
