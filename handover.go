package xdpudt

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

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// An endpoint whose listener and connections are all closed keeps its port
// only to finish delivering. If the process binds that port again, the endpoint
// gives up its socket and goes on as a tenant of the new one, its heir.

// openOver opens an endpoint, in the place of any that only linger on its port.
func openOver(ctx context.Context, local netip.AddrPort, cfg Config) (*Endpoint, error) {
	e, err := openAt(local, cfg, nil)
	if !errors.Is(err, syscall.EADDRINUSE) {
		return e, err
	}
	var leavers []*Endpoint
	for _, old := range closing.endpointsAt(local, networkNamespace()) {
		if old.vacate(ctx) {
			leavers = append(leavers, old)
			defer old.release()
		}
	}
	// A child between fork and exec, or a wait in poll, holds a closed socket a little longer.
	for began := time.Now(); ; time.Sleep(time.Millisecond) {
		e, err = openAt(local, cfg, leavers)
		if !errors.Is(err, syscall.EADDRINUSE) || leavers == nil || time.Since(began) > time.Second {
			break
		}
	}
	if err != nil {
		for _, old := range leavers {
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

// overlaps reports whether binding addr could fail because of e.
func (e *Endpoint) overlaps(addr netip.AddrPort, namespace string) bool {
	own, other := e.local.Addr(), addr.Addr()
	return e.namespace == namespace && e.local.Port() == addr.Port() && (own == other || own.IsUnspecified() || other.IsUnspecified())
}

// vacate frees the port if e only lingers. If that takes an heir it reports
// true, and the caller has a hold on e.
func (e *Endpoint) vacate(ctx context.Context) bool {
	e.mu.Lock()
	if e.holds <= 0 { // it is on its way out
		e.mu.Unlock()
		select {
		case <-e.released:
		case <-ctx.Done():
		}
		return false
	}
	lingers := !e.owned && !e.vacated && e.listener == nil && len(e.dials) == 0
	for _, c := range e.conns {
		c.mu.Lock()
		lingers = lingers && c.closed
		c.mu.Unlock()
	}
	if lingers {
		e.vacated, e.err = true, net.ErrClosed
		e.holds++
	}
	e.mu.Unlock()
	if lingers {
		e.socketPort.HandOver(func(f *link.Flow, datagram []byte) {
			_ = e.holder().socket.SendNow(f.Local.Addr(), f.Remote, datagram) // an error is no worse than a loss
		})
		e.closeErr = e.leavePort()
	}
	return lingers
}

// lodge gives each tenant a hold on e, and e's socket to send through.
func (e *Endpoint) lodge() {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, t := range e.tenants {
		e.holds++
		t.heir.Store(e)
	}
}

// reopen finds e an heir at its old address, since the one that it made way for has failed.
func (e *Endpoint) reopen() {
	heir, err := openAt(e.local, e.cfg, []*Endpoint{e})
	if err != nil {
		e.fail(fmt.Errorf("the port was lost while a new endpoint tried to bind it: %w", err))
		return
	}
	heir.disown()
}

// moveOut ends a tenancy.
func (e *Endpoint) moveOut(tenant *Endpoint) {
	e.mu.Lock()
	e.tenants = slices.DeleteFunc(slices.Clone(e.tenants), func(t *Endpoint) bool { return t == tenant })
	e.mu.Unlock()
	e.release()
}

// holder returns the endpoint whose socket has e's port now.
func (e *Endpoint) holder() *Endpoint {
	for heir := e.heir.Load(); heir != nil; heir = e.heir.Load() {
		e = heir
	}
	return e
}

// find returns the connection with a socket ID, which may be a tenant's, or else the dial.
func (e *Endpoint) find(id wire.SocketID) (c *Conn, peer netip.AddrPort, d *dial) {
	e.mu.RLock()
	if c = e.conns[id]; c != nil {
		peer = c.peer
	} else {
		d = e.dials[id]
	}
	tenants := e.tenants
	e.mu.RUnlock()
	for i := 0; c == nil && d == nil && i < len(tenants); i++ {
		c, peer, _ = tenants[i].find(id)
	}
	return c, peer, d
}
