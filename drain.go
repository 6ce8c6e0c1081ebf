package xdpudt

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/xdpudt/xdpudt/internal/engine"
)

// closing holds the process's connections from Close until they end.
var closing = closingSet{conns: map[*Conn]struct{}{}}

type closingSet struct {
	mu    sync.Mutex
	conns map[*Conn]struct{}
	// Of the closed connections that lost data since the last Drain, the first and the count.
	failure  error
	failures int
}

func (s *closingSet) add(c *Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.conns[c] = struct{}{}
}

func (s *closingSet) remove(c *Conn, undelivered error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, closed := s.conns[c]; closed && undelivered != nil && !errors.Is(undelivered, engine.ErrAborted) {
		if s.failures++; s.failure == nil {
			s.failure = undelivered
		}
	}
	delete(s.conns, c)
}

func (s *closingSet) snapshot() []*Conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.conns))
}

// awaitPort waits for the closed connections that hold a port.
func (s *closingSet) awaitPort(port uint16, limit time.Duration) {
	timeout := time.After(limit)
	for _, c := range s.snapshot() {
		if c.endpoint.local.Port() != port {
			continue
		}
		select {
		case <-c.retired:
		case <-timeout:
			return
		}
	}
}

// Drain waits until every connection of this process that has been closed has
// finished delivering its data, or until ctx ends. Call it before exiting. It
// reports the connections that, since the previous Drain, were closed and then
// failed to deliver.
func Drain(ctx context.Context) error {
	for conns := closing.snapshot(); len(conns) > 0; conns = closing.snapshot() {
		for _, c := range conns {
			select {
			case <-c.retired:
			case <-ctx.Done():
				return fmt.Errorf("%d closed connections are still delivering: %w", len(closing.snapshot()), ctx.Err())
			}
		}
	}
	closing.mu.Lock()
	defer closing.mu.Unlock()
	failure, failures := closing.failure, closing.failures
	closing.failure, closing.failures = nil, 0
	if failures > 1 {
		return fmt.Errorf("%d closed connections lost data; the first: %w", failures, failure)
	}
	return failure
}
