package sim

import (
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/buffer"
)

// coalescer is a receiving NIC that interrupts once for several packets.
type coalescer struct {
	Coalescing
	clock *clock
	timer timer
	// held are the packets off the wire. The first ready of them have had
	// their interrupt, and the host is working through those.
	held   buffer.Ring[packet]
	ready  int
	freeAt time.Duration // when the host can stamp the next
	to     func(*packet)
}

func newCoalescer(c Coalescing, clock *clock, to func(*packet)) *coalescer {
	k := &coalescer{Coalescing: c, clock: clock, to: to}
	k.timer = newTimer(k.fire)
	return k
}

func (k *coalescer) put(p *packet) {
	k.interrupt()
	k.held.Push(*p)
	k.interrupt()
	k.clock.advance(&k.timer, k.next())
}

// interrupt releases the waiting packets if they are enough, or old enough.
func (k *coalescer) interrupt() {
	waiting := k.held.Len() - k.ready
	if waiting > 0 && (waiting == k.Frames || k.held.At(k.ready).at+k.Hold <= k.clock.now) {
		k.ready += waiting
	}
}

func (k *coalescer) fire() time.Duration {
	if k.interrupt(); k.ready > 0 && k.freeAt <= k.clock.now {
		k.to(k.held.At(0))
		k.held.Pop()
		k.ready--
		k.freeAt = k.clock.now + k.PerPacket
	}
	return k.next()
}

func (k *coalescer) next() time.Duration {
	switch {
	case k.ready > 0:
		return max(k.freeAt, k.clock.now)
	case k.held.Len() > 0:
		return max(k.held.At(0).at+k.Hold, k.clock.now)
	}
	return never
}
