package afxdp

import (
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// joinedBytes bounds the multi-buffer frames of one batch, so that they are
// still in the CPU's cache when the caller reads them.
const joinedBytes = 256 << 10

// receiver is the receiving half of a Socket.
type receiver struct {
	rx   ring[unix.XDPDesc]
	fill ring[uint64]
	// joined holds the batch's multi-buffer frames, each in one piece.
	joined []byte
	// lent is set while chunks are written to fill but not published, because
	// the caller may still be reading them.
	lent     bool
	oversize atomic.Uint64
}

func (s *Socket) initReceiver() {
	for i := range s.layout.rxChunks {
		s.fill.push(uint64(s.layout.txBytes() + i*s.layout.chunkBytes))
	}
	s.fill.producer.Store(s.fill.next)
	if s.cfg.MultiBuffer {
		s.joined = make([]byte, 0, joinedBytes)
	}
}

// Receive takes back the previous batch, puts the frames that have arrived in
// frames, and returns how many. They may be changed in place, and are valid
// until the next Receive or Close. Only zero means that none is left.
func (s *Socket) Receive(frames [][]byte) int {
	if s.lent {
		s.fill.producer.Store(s.fill.next)
		s.lent = false
	}
	end := s.rx.producer.Load()
	if s.fill.needsWakeup() || s.cfg.BusyPoll && end == s.rx.next {
		// A failure means that the interface is down or gone, which Flush reports.
		_ = s.kernel.wakeRx()
		end = s.rx.producer.Load()
	}

	start, n := s.rx.next, 0
	s.joined = s.joined[:0]
	for n < len(frames) && s.rx.next != end {
		if s.rx.at(s.rx.next).Options&unix.XDP_PKT_CONTD == 0 {
			frames[n] = s.takeChunk()
			n++
			continue
		}
		frame, ok := s.join(end)
		if !ok {
			break
		}
		if frame != nil {
			frames[n] = frame
			n++
		}
	}
	if s.rx.next != start {
		s.rx.consumer.Store(s.rx.next)
		s.lent = true
		if n == 0 {
			return s.Receive(frames) // all were dropped, and nobody needs their chunks
		}
	}
	return n
}

// Backlog returns how many receive buffers hold frames that Receive has yet to return.
func (s *Socket) Backlog() int { return int(s.rx.producer.Load() - s.rx.next) }

func (s *Socket) takeChunk() []byte {
	desc := s.rx.pop()
	s.fill.push(desc.Addr &^ uint64(s.layout.chunkBytes-1))
	end := desc.Addr + uint64(desc.Len)
	return s.mem[desc.Addr:end:end]
}

// join takes the multi-buffer frame at the head of the ring. ok is false if it
// has to wait, for its last part or for room. A frame over the limit is nil.
func (s *Socket) join(end uint32) (frame []byte, ok bool) {
	size, after := 0, s.rx.next
	for more := true; more; after++ {
		if after == end {
			return nil, false
		}
		desc := s.rx.at(after)
		size += int(desc.Len)
		more = desc.Options&unix.XDP_PKT_CONTD != 0
	}
	if size > s.cfg.FrameBytes {
		for s.rx.next != after {
			s.takeChunk()
		}
		s.oversize.Add(1)
		return nil, true
	}
	start := len(s.joined)
	if start+size > cap(s.joined) {
		return nil, false
	}
	for s.rx.next != after {
		s.joined = append(s.joined, s.takeChunk()...)
	}
	return s.joined[start : start+size : start+size], true
}
