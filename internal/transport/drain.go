package transport

import (
	"cmp"
	"context"
	"fmt"
	"sync"
)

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

// unreportedLosses are those of the process since the last Drain.
type unreportedLosses struct {
	mu     sync.Mutex
	losses losses
}

func (u *unreportedLosses) add(err error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.losses.add(err)
}

func (u *unreportedLosses) take() error {
	u.mu.Lock()
	defer u.mu.Unlock()
	err := u.losses.err()
	u.losses = losses{}
	return err
}

// closedConns returns the process's connections that are closed and still delivering.
func closedConns() (closed []*Conn) {
	for c := range process.conns.all() {
		if c.closed.Load() {
			closed = append(closed, c)
		}
	}
	return closed
}

// Drain waits until there are none, and reports the data that was lost.
func Drain(ctx context.Context) error {
	for conns := closedConns(); len(conns) > 0; conns = closedConns() {
		for _, c := range conns {
			select {
			case <-c.retired:
			case <-ctx.Done():
				return fmt.Errorf("%d closed connections are still delivering: %w", len(closedConns()), ctx.Err())
			}
		}
	}
	return process.lost.take()
}
