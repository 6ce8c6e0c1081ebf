package mux

import (
	"io"
	"sync"
)

// ringBytes is how far one stream's reader may fall behind before it holds up
// the others. It is more than the control channel's credit, and than ssh's window.
const ringBytes = windowBytes + creditBytes

// ringBuffer is a ring of bytes between one goroutine that fills it and one that drains it.
type ringBuffer struct {
	mu      sync.Mutex
	changed sync.Cond
	ring    []byte
	// start and held say where the bytes are. Only fill moves an empty ring's start.
	start, held int
	// whole says that the stream ended as its sender meant. It is fixed once ended is set.
	ended, whole bool
}

func newRing() *ringBuffer {
	s := new(ringBuffer)
	s.changed.L = &s.mu
	return s
}

// fill reads n bytes from r, as there is room for them.
func (s *ringBuffer) fill(r io.Reader, n int) error {
	for n > 0 {
		room := s.room()
		got, err := io.ReadFull(r, room[:min(n, len(room))])
		s.mu.Lock()
		s.held += got
		s.mu.Unlock()
		s.changed.Signal()
		if err != nil {
			return err
		}
		n -= got
	}
	return nil
}

func (s *ringBuffer) room() []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ring == nil {
		s.ring = make([]byte, ringBytes)
	}
	for s.held == len(s.ring) {
		s.changed.Wait()
	}
	if s.held == 0 {
		s.start = 0 // a reader that keeps up stays in the cache
	}
	end := (s.start + s.held) % len(s.ring)
	return s.ring[end:min(end+len(s.ring)-s.held, len(s.ring))]
}

func (s *ringBuffer) end(whole bool) {
	s.mu.Lock()
	if !s.ended {
		s.ended, s.whole = true, whole
	}
	s.mu.Unlock()
	s.changed.Signal()
}

// next lets go of the bytes that it last returned, of which there were done,
// and waits for more. It returns none at the end.
func (s *ringBuffer) next(done int) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.start, s.held = (s.start+done)%ringBytes, s.held-done
	s.changed.Signal()
	for s.held == 0 && !s.ended {
		s.changed.Wait()
	}
	return s.ring[s.start:min(s.start+min(s.held, MaxBodyBytes), len(s.ring))]
}
