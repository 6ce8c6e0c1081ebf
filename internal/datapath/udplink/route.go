package udplink

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"
	"sync"

	"golang.org/x/sys/unix"
)

// router is a second socket that never sends. Connecting it makes the kernel
// look up a route, in the namespace where the socket was made.
type router struct {
	mu sync.Mutex
	fd int
}

func (s *Socket) openRouter() (err error) {
	if s.router.fd, err = s.newSocket(); err != nil || s.wildcard() {
		return err
	}
	// Policy routing may depend on the source address.
	if err := s.bind(s.router.fd, netip.AddrPortFrom(s.addr.Addr(), 0)); err != nil {
		unix.Close(s.router.fd)
		return err
	}
	disconnect(s.router.fd) // gives the port back
	return nil
}

// Route returns the source address and the MTU that the kernel would use
// towards remote. It sends nothing and is safe from any goroutine.
func (s *Socket) Route(remote netip.AddrPort) (source netip.Addr, mtu int, err error) {
	return s.RouteFrom(s.addr.Addr(), remote)
}

// RouteFrom is Route for packets from one of a wildcard socket's addresses, by
// which a rule may choose their route. An unspecified one is left to the kernel.
func (s *Socket) RouteFrom(local netip.Addr, remote netip.AddrPort) (source netip.Addr, mtu int, err error) {
	if !s.wildcard() || local.IsUnspecified() {
		local = s.addr.Addr()
	}
	s.life.RLock()
	defer s.life.RUnlock()
	if s.closed.Load() {
		return netip.Addr{}, 0, net.ErrClosed
	}
	if source, mtu, err = s.route(local, remote); err != nil {
		from := ""
		if !local.IsUnspecified() {
			from = " from " + local.String()
		}
		return netip.Addr{}, 0, fmt.Errorf("find a route%s to %s: %w", from, remote.Addr().Unmap(), err)
	}
	return source, mtu, nil
}

func (s *Socket) route(from netip.Addr, remote netip.AddrPort) (source netip.Addr, mtu int, err error) {
	sa, err := s.sockaddr(remote)
	if err != nil {
		return source, 0, err
	}
	r := &s.router
	r.mu.Lock()
	defer r.mu.Unlock()
	defer disconnect(r.fd) // else the source chosen now would stick
	// Only Linux has such rules, and lets a socket that gave up its port be bound again.
	if s.wildcard() && runtime.GOOS == "linux" {
		if err := s.bind(r.fd, netip.AddrPortFrom(from, 0)); err != nil {
			return source, 0, err
		}
	}
	if err := unix.Connect(r.fd, sa); err != nil {
		return source, 0, os.NewSyscallError("connect", err)
	}
	local, err := s.localAddr(r.fd)
	if err != nil {
		return source, 0, err
	}
	if source = local.Addr(); !from.IsUnspecified() {
		source = from
	}
	mtu, err = routeMTU(r.fd, source)
	return source, mtu, err
}
