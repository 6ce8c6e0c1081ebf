package transport

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"time"
)

// An endpoint whose listener and connections are all closed keeps its port only
// to finish delivering. If the process binds that port again, the endpoint closes
// its socket, and its connections go on through that of the new one, its successor.

// rebindWait allows for a child between fork and exec, which holds a closed socket a little longer.
const rebindWait = time.Second

// openOver opens an endpoint, in the place of any that only drain on its port.
func openOver(ctx context.Context, local netip.AddrPort, cfg *Config) (*Endpoint, error) {
	e, err := openAt(local, cfg, nil)
	if !errors.Is(err, syscall.EADDRINUSE) {
		return e, err
	}
	var predecessors []*Endpoint
	for _, old := range drainingAt(local) {
		if old.giveUpSocket(ctx) {
			predecessors = append(predecessors, old)
			defer old.release()
		}
	}
	for began := time.Now(); ; time.Sleep(time.Millisecond) {
		e, err = openAt(local, cfg, predecessors)
		if !errors.Is(err, syscall.EADDRINUSE) || predecessors == nil || time.Since(began) > rebindWait {
			break
		}
	}
	if err != nil {
		for _, old := range predecessors {
			old.reopen()
		}
	}
	return e, err
}

// networkNamespace names the calling thread's, where there is such a thing.
func networkNamespace() string {
	name, _ := os.Readlink("/proc/thread-self/ns/net")
	return name
}

// drainingAt returns the endpoints with closed connections whose sockets could keep addr from being bound.
func drainingAt(addr netip.AddrPort) (found []*Endpoint) {
	namespace := networkNamespace()
	for _, c := range closedConns() {
		e := c.endpoint.holder()
		own, other := e.local.Addr(), addr.Addr()
		overlaps := e.local.Port() == addr.Port() && (own == other || own.IsUnspecified() || other.IsUnspecified())
		if overlaps && e.namespace == namespace && !slices.Contains(found, e) {
			found = append(found, e)
		}
	}
	return found
}

// giveUpSocket frees the port if e only drains. If e then needs a successor it
// reports true, and the caller has a reference to it.
func (e *Endpoint) giveUpSocket(ctx context.Context) bool {
	e.mu.Lock()
	if e.refs <= 0 { // it is on its way out
		e.mu.Unlock()
		select {
		case <-e.released:
		case <-ctx.Done():
		}
		return false
	}
	drains := !e.owned && !e.gaveUpSocket.Load() && e.listener == nil && len(e.dials) == 0
	for c := range e.conns {
		drains = drains && c.closed.Load()
	}
	if drains {
		e.gaveUpSocket.Store(true)
		e.err = net.ErrClosed
		e.refs++
	}
	e.mu.Unlock()
	if drains {
		e.socketPort.Remove()
		e.closeErr = e.leavePort()
	}
	return drains
}

// succeeds reports whether e's packets may be for old's connections. That holds as
// soon as e reads its socket, which is before succeed.
func (e *Endpoint) succeeds(old *Endpoint) bool {
	return old.gaveUpSocket.Load() && old.local.Port() == e.local.Port() && old.namespace == e.namespace
}

// succeed makes e the successor of others, each of which has a reference to it until it ends.
func (e *Endpoint) succeed(predecessors []*Endpoint) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, old := range predecessors {
		e.refs++
		e.predecessors[old] = struct{}{}
		old.successor.Store(e)
	}
}

func (e *Endpoint) predecessorEnded(old *Endpoint) {
	e.mu.Lock()
	delete(e.predecessors, old)
	e.mu.Unlock()
	e.release()
}

// reopen finds e a successor at its old address, since the one that it made way for has failed.
func (e *Endpoint) reopen() {
	successor, err := openAt(e.local, &e.cfg, []*Endpoint{e})
	if err != nil {
		e.fail(fmt.Errorf("the port was lost while a new endpoint tried to bind it: %w", err))
		return
	}
	successor.disown()
}

// holder returns the endpoint whose socket has e's port now.
func (e *Endpoint) holder() *Endpoint {
	for next := e.successor.Load(); next != nil; next = e.successor.Load() {
		e = next
	}
	return e
}
