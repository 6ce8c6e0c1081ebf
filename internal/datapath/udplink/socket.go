// Package udplink is the link over a kernel UDP socket. It needs no privileges.
//
// On Linux it moves batches with sendmmsg, recvmmsg, GSO and GRO. Elsewhere, or
// with the build tag xdpudt_portable, it makes one system call per datagram.
// Batch buffers are borrowed from a pool, so an idle socket holds none.
package udplink

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
)

// Requested socket buffer sizes. Linux doubles them, to cover its own overhead.
const (
	// ReceiveBufferBytes rides out a pause of some 20 ms at 10 Gbit/s. It costs
	// memory only while packets wait.
	ReceiveBufferBytes = 16 << 20
	// SendBufferBytes fills just before a default queue of 1000 packets does. A
	// full socket pushes back, whereas a full queue drops.
	SendBufferBytes = 1 << 20
)

// Options are the choices that an address does not make.
type Options struct {
	// V6Only keeps a socket on [::] from taking IPv4 as well.
	V6Only bool
	// DSCP is the class of every datagram whose flow has none, from 0 to 63.
	DSCP uint8
}

// Socket is a non-blocking UDP socket that Go's poller does not know. IPv6
// zones in the addresses that it returns are interface names.
type Socket struct {
	fd     int
	addr   netip.AddrPort
	v6Only bool
	class  uint8 // the TOS byte or traffic class, without ECN

	// life is read-locked while another goroutine than the loop's uses a
	// descriptor, so that Close cannot free its number for reuse meanwhile.
	life   sync.RWMutex
	closed atomic.Bool

	zones    zoneCache
	router   router
	drops    dropCounter
	watchers watchers
	merging  merging

	txDrops, truncated atomic.Uint64

	// sendFD is fd until dead neighbours have filled that; see unblock_linux.go.
	sendFD              atomic.Int32
	lookAt, queuedBytes atomic.Int64 // when to look at a full socket again, and what it held last time
	unblocking          sync.Mutex

	// The loop owns these.
	tx sender
	rx receiver
}

var _ link.Link = (*Socket)(nil)

// Open binds a socket in the calling thread's network namespace. Port 0 picks a
// free port. [::] also takes IPv4 unless V6Only is set, and then becomes
// 0.0.0.0 on a host without IPv6.
func Open(local netip.AddrPort, opt Options) (*Socket, error) {
	if !local.Addr().IsValid() {
		return nil, errors.New("open UDP socket: no local address")
	}
	local = unmap(local)
	s, err := open(local, opt)
	if errors.Is(err, unix.EAFNOSUPPORT) && local.Addr() == netip.IPv6Unspecified() && !opt.V6Only {
		s, err = open(netip.AddrPortFrom(netip.IPv4Unspecified(), local.Port()), opt)
	}
	if err != nil {
		return nil, fmt.Errorf("open UDP socket on %s: %w%s", local, err, cure(err))
	}
	return s, nil
}

func open(local netip.AddrPort, opt Options) (_ *Socket, err error) {
	s := &Socket{addr: local, v6Only: opt.V6Only || !local.Addr().IsUnspecified(), class: opt.DSCP << ecnBits}
	if s.fd, err = s.newSocket(); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			unix.Close(s.fd)
		}
	}()
	s.zones.fd = s.fd
	s.sendFD.Store(int32(s.fd))
	if err := s.configure(s.fd); err != nil {
		return nil, err
	}
	if err := s.bind(s.fd, local); err != nil {
		return nil, err
	}
	if s.addr, err = s.localAddr(s.fd); err != nil {
		return nil, err
	}
	s.tx.segmenting = enableOffloads(s.fd)
	s.rx.clock = newStampClock(readClocks)
	return s, s.openRouter()
}

func cure(err error) string {
	switch {
	case errors.Is(err, unix.EADDRINUSE):
		return " (another socket holds the port; stop its program or choose another port)"
	case errors.Is(err, unix.EADDRNOTAVAIL):
		return " (no interface of this host has that address)"
	case errors.Is(err, unix.EACCES):
		return " (choose a port above 1023 or grant CAP_NET_BIND_SERVICE)"
	case errors.Is(err, unix.EAFNOSUPPORT):
		return " (this host has no IPv6; use an IPv4 address)"
	case errors.Is(err, unix.EMFILE):
		return " (raise ulimit -n)"
	}
	return ""
}

// newSocket makes an unbound socket for the address families of s.
func (s *Socket) newSocket() (int, error) {
	family := unix.AF_INET
	if s.is6() {
		family = unix.AF_INET6
	}
	fd, err := datagramSocket(family)
	if err != nil {
		return -1, os.NewSyscallError("socket", err)
	}
	if s.is6() {
		only := 0
		if s.v6Only {
			only = 1
		}
		if err := unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, only); err != nil {
			unix.Close(fd)
			return -1, os.NewSyscallError("setsockopt IPV6_V6ONLY", err)
		}
	}
	if err := s.setClass(fd); err != nil {
		unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

// setClass also serves the router's socket, since a route may depend on the class.
func (s *Socket) setClass(fd int) (err error) {
	if s.class != 0 && s.is6() {
		err = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_TCLASS, int(s.class))
	}
	if s.class != 0 && err == nil && (!s.is6() || s.carries4() && mappedUsesIPv4Options) {
		err = unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_TOS, int(s.class))
	}
	return os.NewSyscallError("setsockopt DSCP", err)
}

// option is one integer socket option.
type option struct {
	name             string
	level, id, value int
	// optional ones improve the link, which works without them.
	optional bool
}

func (s *Socket) configure(fd int) error {
	growBuffers(fd)
	enableStamps(fd)
	for _, o := range s.options() {
		if err := unix.SetsockoptInt(fd, o.level, o.id, o.value); err != nil && !o.optional {
			return os.NewSyscallError("setsockopt "+o.name, err)
		}
	}
	return nil
}

func (s *Socket) is6() bool      { return s.addr.Addr().Is6() }
func (s *Socket) carries4() bool { return !s.is6() || !s.v6Only }
func (s *Socket) wildcard() bool { return s.addr.Addr().IsUnspecified() }

// Addr returns the bound address and port.
func (s *Socket) Addr() netip.AddrPort { return s.addr }

// FD returns the descriptor to poll. Call Recv on an error event too: that
// clears it.
func (s *Socket) FD() int { return s.fd }

// RoomBytes implements link.Link. Half of the kernel's figure is for its overhead.
func (s *Socket) RoomBytes() int {
	bytes, _ := unix.GetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_RCVBUF) // zero tells the peers nothing
	return bytes / 2
}

// Counters makes one system call. The kernel counts a dropped GRO batch as one
// packet, so RxHostDrops is a lower bound.
func (s *Socket) Counters() link.Counters {
	s.life.RLock()
	defer s.life.RUnlock()
	if !s.closed.Load() {
		s.drops.update(s.fd)
	}
	return link.Counters{
		RxHostDrops: s.drops.total.Load(),
		TxHostDrops: s.txDrops.Load(),
		Malformed:   s.truncated.Load(),
	}
}

// Close frees the port and discards what was not flushed. It must not run at
// the same time as Recv, Send or Flush.
func (s *Socket) Close() error {
	s.life.Lock()
	defer s.life.Unlock()
	if s.closed.Swap(true) {
		return net.ErrClosed
	}
	s.drops.update(s.fd)
	s.tx.queue, s.rx.batch = nil, nil
	if fd := int(s.sendFD.Load()); fd != s.fd {
		_ = unix.Close(fd) // it only sent
	}
	return errors.Join(unix.Close(s.router.fd), unix.Close(s.fd))
}

// dropCounter widens the kernel's 32-bit count of receive drops.
type dropCounter struct {
	mu    sync.Mutex
	total atomic.Uint64
}

func (c *dropCounter) update(fd int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if now, ok := receiveDrops(fd); ok {
		c.total.Add(uint64(now - uint32(c.total.Load())))
	}
}
