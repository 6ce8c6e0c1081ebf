package sim

import (
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/engine"
)

const never = engine.Never

// timer is the next event of one part of the network. There is one per delay
// line, host and source, rather than one per packet, so the heap stays small.
type timer struct {
	// fire handles the event and returns the time of the next, or never.
	fire  func() time.Duration
	at    time.Duration
	index int // in the heap, or -1
}

func newTimer(fire func() time.Duration) timer { return timer{fire: fire, at: never, index: -1} }

type heapEntry struct {
	at    time.Duration
	timer *timer
}

// clock is virtual time. Its heap is written out because container/heap's
// calls through an interface would be a third of a run.
type clock struct {
	now  time.Duration
	heap []heapEntry
}

// advance brings t forward to at, which is not before now. It does nothing if t
// is due by then anyway, as a timer that is firing is.
func (c *clock) advance(t *timer, at time.Duration) {
	if at >= t.at {
		return
	}
	if t.index < 0 {
		t.index = len(c.heap)
		c.heap = append(c.heap, heapEntry{})
	}
	t.at = at
	i := t.index
	for ; i > 0 && at < c.heap[(i-1)/2].at; i = (i - 1) / 2 {
		c.place(i, c.heap[(i-1)/2])
	}
	c.place(i, heapEntry{at, t})
}

// runUntil fires the timers that are due before end.
func (c *clock) runUntil(end time.Duration) {
	for len(c.heap) > 0 && c.heap[0].at < end {
		t := c.heap[0].timer
		c.now = t.at
		// Nothing is set before now, so t is still at the top afterwards.
		t.at = t.fire()
		top := heapEntry{t.at, t}
		if t.at == never {
			last := len(c.heap) - 1
			top, c.heap = c.heap[last], c.heap[:last]
			t.index = -1
			if last == 0 {
				break
			}
		}
		c.sink(top)
	}
	c.now = end
}

// sink puts e in place of the top entry.
func (c *clock) sink(e heapEntry) {
	i := 0
	for child := 1; child < len(c.heap); child = 2*i + 1 {
		if child+1 < len(c.heap) && c.heap[child+1].at < c.heap[child].at {
			child++
		}
		if e.at < c.heap[child].at {
			break
		}
		c.place(i, c.heap[child])
		i = child
	}
	c.place(i, e)
}

func (c *clock) place(i int, e heapEntry) {
	c.heap[i] = e
	e.timer.index = i
}
