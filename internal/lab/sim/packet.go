package sim

import (
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/netpath"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

const (
	// payloadBytes is what a full data packet really carries.
	payloadBytes = 16
	// headerBytes are IPv4's and UDP's.
	headerBytes = 28
)

// packet has no pointer, so millions of them cost the collector nothing.
type packet struct {
	at time.Duration // when it reached the end of its last line
	// A data packet's datagram is inline. A control packet's is in a slot of
	// the spill, numbered from 1. Cross traffic has neither.
	inline      [wire.HeaderBytes + payloadBytes]byte
	slot        int32
	pathBytes   uint16
	inlineBytes uint8
	ect, ce     bool
}

// spill holds the datagrams of control packets.
type spill struct {
	slots [][]byte
	free  []int32
}

func (s *spill) put(head, body []byte) int32 {
	if len(s.free) == 0 {
		s.slots = append(s.slots, nil)
		s.free = append(s.free, int32(len(s.slots)))
	}
	slot := s.free[len(s.free)-1]
	s.free = s.free[:len(s.free)-1]
	s.slots[slot-1] = append(append(s.slots[slot-1][:0], head...), body...)
	return slot
}

func (s *spill) datagram(p *packet) []byte {
	if p.slot == 0 {
		return p.inline[:p.inlineBytes]
	}
	return s.slots[p.slot-1]
}

func (s *spill) release(p *packet) {
	if p.slot != 0 {
		s.free = append(s.free, p.slot)
	}
}

// line carries packets to one place.
type line struct {
	clock   *clock
	timer   timer
	packets netpath.Line[packet]
	to      func(*packet) // must not put a packet on this same line
}

func newLine(c *clock, to func(*packet)) *line {
	l := &line{clock: c, to: to}
	l.timer = newTimer(l.fire)
	return l
}

// put copies p, to arrive at a given time or in the place of an earlier packet.
func (l *line) put(p *packet, at time.Duration, swapBack int) {
	l.packets.Put(*p, at, swapBack)
	l.clock.advance(&l.timer, at)
}

func (l *line) fire() time.Duration {
	p := l.packets.Front()
	p.at = l.clock.now
	l.to(p)
	l.packets.Pop()
	return l.packets.Due()
}
