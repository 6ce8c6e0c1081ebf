package udplink

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

// rawAddr has room for a sockaddr_in or a sockaddr_in6. Their family and port
// fields coincide.
type rawAddr unix.RawSockaddrInet6

func (r *rawAddr) inet4() *unix.RawSockaddrInet4 { return (*unix.RawSockaddrInet4)(unsafe.Pointer(r)) }
func (r *rawAddr) port() []byte                  { return (*[2]byte)(unsafe.Pointer(&r.Port))[:] }

func unmap(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }

// encode writes a in the socket's address family and returns its size.
func (s *Socket) encode(r *rawAddr, a netip.AddrPort) (size uint32, err error) {
	ip := a.Addr().Unmap()
	if reachable := ip.Is4() && s.carries4() || ip.Is6() && s.is6(); !reachable {
		return 0, unix.EAFNOSUPPORT
	}
	*r = rawAddr{}
	binary.BigEndian.PutUint16(r.port(), a.Port())
	if !s.is6() {
		r.Family, r.inet4().Addr = unix.AF_INET, ip.As4()
		return unix.SizeofSockaddrInet4, nil
	}
	r.Family, r.Addr = unix.AF_INET6, ip.As16()
	r.Scope_id, err = s.zones.index(ip.Zone())
	return unix.SizeofSockaddrInet6, err
}

func (s *Socket) decode(r *rawAddr) netip.AddrPort {
	port := binary.BigEndian.Uint16(r.port())
	if r.Family == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4(r.inet4().Addr), port)
	}
	return netip.AddrPortFrom(s.zones.apply(netip.AddrFrom16(r.Addr).Unmap(), r.Scope_id), port)
}

// sockaddr is encode for the calls that are not made per packet.
func (s *Socket) sockaddr(a netip.AddrPort) (unix.Sockaddr, error) {
	var r rawAddr
	if _, err := s.encode(&r, a); err != nil {
		return nil, err
	}
	if r.Family == unix.AF_INET {
		return &unix.SockaddrInet4{Port: int(a.Port()), Addr: r.inet4().Addr}, nil
	}
	return &unix.SockaddrInet6{Port: int(a.Port()), Addr: r.Addr, ZoneId: r.Scope_id}, nil
}

func (s *Socket) bind(fd int, local netip.AddrPort) error {
	sa, err := s.sockaddr(local)
	if err != nil {
		return err
	}
	return os.NewSyscallError("bind", unix.Bind(fd, sa))
}

func (s *Socket) localAddr(fd int) (netip.AddrPort, error) {
	sa, err := unix.Getsockname(fd)
	switch sa := sa.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrPortFrom(netip.AddrFrom4(sa.Addr), uint16(sa.Port)), nil
	case *unix.SockaddrInet6:
		return netip.AddrPortFrom(s.zones.apply(netip.AddrFrom16(sa.Addr).Unmap(), sa.ZoneId), uint16(sa.Port)), nil
	}
	return netip.AddrPort{}, os.NewSyscallError("getsockname", err)
}

// zoneLifetime bounds how long a renamed or recreated interface is mistaken.
const zoneLifetime = time.Second

// zoneCache translates IPv6 zones. It asks through the socket, because package
// net would answer for the namespace of whichever thread happens to call.
type zoneCache struct {
	fd int

	mu      sync.Mutex
	known   []zone
	expires time.Duration
}

type zone struct {
	name  string
	index uint32
}

// fresh returns the known zones. The caller holds mu.
func (c *zoneCache) fresh() []zone {
	if now := mono.Now(); now > c.expires {
		c.known, c.expires = c.known[:0], now+zoneLifetime
	}
	return c.known
}

// index returns the interface that a zone names or numbers, or 0 for no zone.
func (c *zoneCache) index(name string) (uint32, error) {
	if name == "" {
		return 0, nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, z := range c.fresh() {
		if z.name == name {
			return z.index, nil
		}
	}
	index, err := interfaceIndex(c.fd, name)
	if err == nil {
		c.known = append(c.known, zone{name, index})
		return index, nil
	}
	if number, err := strconv.ParseUint(name, 10, 32); err == nil {
		return uint32(number), nil
	}
	return 0, fmt.Errorf("IPv6 zone %q: %w", name, err)
}

// apply gives a link-local IPv6 address the zone of an interface.
func (c *zoneCache) apply(ip netip.Addr, index uint32) netip.Addr {
	if index == 0 || !ip.Is6() || !ip.IsLinkLocalUnicast() {
		return ip
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, z := range c.fresh() {
		if z.index == index {
			return ip.WithZone(z.name)
		}
	}
	name, err := interfaceName(c.fd, index)
	if err != nil {
		name = strconv.FormatUint(uint64(index), 10)
	}
	c.known = append(c.known, zone{name, index})
	return ip.WithZone(name)
}
