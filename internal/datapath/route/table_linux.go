package route

import (
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Table holds the paths in use through one interface. It is safe for
// concurrent use, and costs two goroutines however many paths it has.
type Table struct {
	kernel kernel
	events *nl.NetlinkSocket
	onHost func(Host)

	// What the kernel has announced and the worker has yet to read again.
	hostChanged, routesChanged, eventsLost atomic.Bool
	wake                                   chan struct{}
	gone, closed                           chan struct{}
	workers                                sync.WaitGroup

	mu         sync.Mutex
	host       Host
	paths      map[Flow]*Path
	neighbours map[netip.Addr]*neighbour
}

// Path is the way of one flow. Its methods do not block.
type Path struct {
	table *Table
	flow  Flow
	refs  atomic.Int64
	hop   atomic.Pointer[neighbour] // nil while there is no route by our interface
	lost  atomic.Pointer[error]     // why, or nil
}

// MACs returns the addresses for a frame, or nil if they are not known.
func (p *Path) MACs() *MACs {
	if hop := p.hop.Load(); hop != nil {
		return hop.macs.Load()
	}
	return nil
}

// Routed reports whether the destination is still reached by our interface.
func (p *Path) Routed() bool { return p.hop.Load() != nil }

// Detour says why the flow has no route by our interface at present, or is nil.
func (p *Path) Detour() error {
	if lost := p.lost.Load(); lost != nil {
		return *lost
	}
	return nil
}

// Suspect has the next hop's MAC checked, and looked for afresh if it is silent.
func (p *Path) Suspect() {
	if hop := p.hop.Load(); hop != nil && !hop.suspected.Swap(true) {
		p.table.wakeWorker()
	}
}

// Release undoes one Acquire.
func (p *Path) Release() {
	if p.refs.Add(-1) == 0 {
		p.table.wakeWorker()
	}
}

// Open starts to follow an interface of the calling thread's network
// namespace. It calls onHost before it returns, and from another goroutine
// after each change, until Close.
func Open(ifindex int, onHost func(Host)) (*Table, error) {
	// Subscribing first leaves no gap in which a change could be missed.
	events, err := nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK, unix.RTNLGRP_NEIGH,
		unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV4_RULE,
		unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV6_RULE, unix.RTNLGRP_NEXTHOP)
	if err != nil {
		return nil, fmt.Errorf("follow routes by netlink: %w", err)
	}
	t := &Table{
		events: events, onHost: onHost,
		wake: make(chan struct{}, 1), gone: make(chan struct{}), closed: make(chan struct{}),
		paths: map[Flow]*Path{}, neighbours: map[netip.Addr]*neighbour{},
	}
	if t.kernel, err = openKernel(ifindex); err != nil {
		events.Close()
		return nil, fmt.Errorf("read routes by netlink: %w", err)
	}
	if err := t.readHost(); err != nil {
		t.Close()
		return nil, err
	}
	t.workers.Go(t.listen)
	t.workers.Go(t.work)
	return t, nil
}

// Gone is closed when the interface is removed or leaves the namespace.
func (t *Table) Gone() <-chan struct{} { return t.gone }

// Close stops following the kernel. It must be called once.
func (t *Table) Close() {
	close(t.closed)
	t.events.Close()
	t.workers.Wait()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.kernel.close()
}

// Acquire asks the kernel for a flow's route. It starts to resolve the next hop,
// but does not wait for that.
func (t *Table) Acquire(f Flow) (*Path, Route, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	select {
	case <-t.closed:
		return nil, Route{}, net.ErrClosed
	case <-t.gone:
		return nil, Route{}, errRemoved
	default:
	}
	// Asking each time also finds a path MTU that ICMP lowered, which is not announced.
	route, err := t.kernel.lookup(f)
	if err != nil {
		return nil, Route{}, err
	}
	if route.MTU == 0 || route.MTU > t.host.MTU {
		route.MTU = t.host.MTU
	}
	f.Local = netip.AddrPortFrom(route.Source, f.Local.Port())
	path := t.paths[f]
	if path == nil {
		path = &Path{table: t, flow: f}
		t.paths[f] = path
	}
	path.refs.Add(1)
	t.setHop(path, route.NextHop)
	path.lost.Store(nil)
	return path, route, nil
}

// setHop points path at the neighbour addr, or at none if addr is zero.
func (t *Table) setHop(path *Path, addr netip.Addr) {
	hop := t.neighbours[addr]
	if hop == nil && addr.IsValid() {
		hop = &neighbour{addr: addr}
		t.neighbours[addr] = hop
		t.kernel.tend(hop, t.host.MAC, time.Now())
		t.wakeWorker()
	}
	if hop != nil {
		hop.paths++
	}
	if old := path.hop.Swap(hop); old != nil {
		if old.paths--; old.paths == 0 {
			delete(t.neighbours, old.addr)
		}
	}
}
