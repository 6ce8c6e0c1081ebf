package xdpudt

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
)

// closing holds the process's connections from Close until they end.
var closing = closingSet{conns: map[*Conn]struct{}{}}

type closingSet struct {
	mu    sync.Mutex
	conns map[*Conn]struct{}
	lost  losses // since the last Drain
}

// losses sums up the connections that failed to deliver, in one line.
type losses struct {
	first error
	count int
}

func (l *losses) add(err error) {
	if err != nil {
		l.first = cmp.Or(l.first, err)
		l.count++
	}
}

func (l losses) err() error {
	if l.count > 1 {
		return fmt.Errorf("%d connections lost data; the first: %w", l.count, l.first)
	}
	return l.first
}

func (s *closingSet) add(c *Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.conns[c] = struct{}{}
}

func (s *closingSet) remove(c *Conn, undelivered error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, closed := s.conns[c]; closed {
		s.lost.add(undelivered)
	}
	delete(s.conns, c)
}

func (s *closingSet) snapshot() []*Conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.conns))
}

// endpointsAt returns the holders of a port that closed connections still use.
func (s *closingSet) endpointsAt(addr netip.AddrPort, namespace string) (found []*Endpoint) {
	for _, c := range s.snapshot() {
		if e := c.endpoint.holder(); e.overlaps(addr, namespace) && !slices.Contains(found, e) {
			found = append(found, e)
		}
	}
	return found
}

// Drain waits until every connection of this process that has been closed has
// finished delivering its data, or until ctx ends. Call it before exiting. It
// reports those that lost data since the previous Drain, unless they were given
// to Shutdown or Abort. A farewell to a peer that had closed already, such as a
// TLS alert or HTTP/2's window updates, is not counted as lost: that is 128 last
// bytes, or last writes of up to 128 each that come to an eighth of what the peer sent.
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
	lost := closing.lost
	closing.lost = losses{}
	return lost.err()
}
