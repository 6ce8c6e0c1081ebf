package udplink

import (
	"fmt"
	"net"
	"net/netip"
	"os"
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
	s.life.RLock()
	defer s.life.RUnlock()
	if s.closed.Load() {
		return netip.Addr{}, 0, net.ErrClosed
	}
	if source, mtu, err = s.route(remote); err != nil {
		from := ""
		if !s.wildcard() {
			from = " from " + s.addr.Addr().String()
		}
		return netip.Addr{}, 0, fmt.Errorf("find a route%s to %s: %w", from, remote.Addr().Unmap(), err)
	}
	return source, mtu, nil
}

func (s *Socket) route(remote netip.AddrPort) (source netip.Addr, mtu int, err error) {
	sa, err := s.sockaddr(remote)
	if err != nil {
		return source, 0, err
	}
	r := &s.router
	r.mu.Lock()
	defer r.mu.Unlock()
	defer disconnect(r.fd) // else the source chosen now would stick
	if err := unix.Connect(r.fd, sa); err != nil {
		return source, 0, os.NewSyscallError("connect", err)
	}
	local, err := s.localAddr(r.fd)
	if err != nil {
		return source, 0, err
	}
	if source = local.Addr(); !s.wildcard() {
		source = s.addr.Addr()
	}
	mtu, err = routeMTU(r.fd, source)
	return source, mtu, err
}
