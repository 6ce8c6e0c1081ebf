package udplink

import (
	"encoding/binary"
	"net/netip"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	udpSegment  = unix.UDP_SEGMENT
	udpGRO      = unix.UDP_GRO
	receivedTOS = unix.IP_TOS
	// mappedUsesIPv4Options is whether IPv4 on a dual-stack socket obeys IP_TOS.
	mappedUsesIPv4Options = true
)

func datagramSocket(family int) (int, error) {
	return unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
}

// options sets Don't Fragment but ignores the kernel's path MTU, since the
// transport probes for that itself. Without RECVERR the kernel would report
// success for a packet that the interface's queue dropped.
func (s *Socket) options() (all []option) {
	const ip, ip6 = unix.IPPROTO_IP, unix.IPPROTO_IPV6
	if s.carries4() {
		all = append(all,
			option{"IP_MTU_DISCOVER", ip, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_PROBE, true},
			option{"IP_RECVERR", ip, unix.IP_RECVERR, 1, true},
			option{"IP_RECVTOS", ip, unix.IP_RECVTOS, 1, true})
	}
	if s.is6() {
		all = append(all,
			option{"IPV6_MTU_DISCOVER", ip6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_PROBE, true},
			option{"IPV6_DONTFRAG", ip6, unix.IPV6_DONTFRAG, 1, true},
			option{"IPV6_RECVERR", ip6, unix.IPV6_RECVERR, 1, true},
			option{"IPV6_RECVTCLASS", ip6, unix.IPV6_RECVTCLASS, 1, true})
	}
	switch {
	case s.wildcard() && s.is6():
		all = append(all, option{"IPV6_RECVPKTINFO", ip6, unix.IPV6_RECVPKTINFO, 1, false})
	case s.wildcard():
		all = append(all, option{"IP_PKTINFO", ip, unix.IP_PKTINFO, 1, false})
	}
	return all
}

// growBuffers exceeds the system's limits if privileged, and else goes up to them.
func growBuffers(fd int) {
	setEither(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, ReceiveBufferBytes)
	setEither(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, SendBufferBytes)
}

// enableStamps prefers the form whose seconds have 64 bits on every CPU.
func enableStamps(fd int) { setEither(fd, unix.SO_TIMESTAMPNS_NEW, unix.SO_TIMESTAMPNS_OLD, 1) }

func setEither(fd, best, second, value int) {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, best, value) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, second, value) // the link works with neither
	}
}

func parseStamp(kind int32, data []byte) (wallNanos int64) {
	native := binary.NativeEndian
	switch {
	case kind != unix.SO_TIMESTAMPNS_NEW && kind != unix.SO_TIMESTAMPNS_OLD:
	case len(data) == 16:
		return int64(native.Uint64(data))*1e9 + int64(native.Uint64(data[8:]))
	case len(data) == 8:
		return int64(native.Uint32(data))*1e9 + int64(native.Uint32(data[4:]))
	}
	return 0
}

// drainErrors empties the error queue, which would keep the socket polling
// ready. ICMP is easy to forge, so only a watcher hears of it, with the quote
// by which to judge it.
func (s *Socket) drainErrors() {
	report := reportPool.Get().(*errorReport)
	defer reportPool.Put(report)
	h := &report.header
	for range 1024 { // if more remain, the kernel fails another call
		h.Namelen = uint32(unsafe.Sizeof(report.name))
		h.SetControllen(len(report.control.bytes()))
		n, _, errno := unix.RawSyscall(unix.SYS_RECVMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&h.Msghdr)), unix.MSG_ERRQUEUE)
		if errno != 0 {
			return
		}
		if parseControl(report.control.bytes()[:h.Controllen]).portClosed {
			s.watchers.tell(s.decode(&report.name), report.quote[:n])
		}
	}
}

// errorReport is one entry of the error queue.
type errorReport struct {
	header  message
	name    rawAddr
	iovec   unix.Iovec
	control controlBuffer
	quote   [quoteBytes]byte
}

var reportPool = sync.Pool{New: func() any {
	r := new(errorReport)
	r.iovec.Base = &r.quote[0]
	r.iovec.SetLen(quoteBytes)
	r.header.point(&r.name, &r.iovec, &r.control)
	return r
}}

// isPortClosed reports whether a control message stands for ICMP's port unreachable.
func isPortClosed(level, kind int32, data []byte) bool {
	return (level == unix.IPPROTO_IP && kind == unix.IP_RECVERR || level == unix.IPPROTO_IPV6 && kind == unix.IPV6_RECVERR) &&
		len(data) >= 4 && unix.Errno(binary.NativeEndian.Uint32(data)) == unix.ECONNREFUSED
}

func receiveDrops(fd int) (drops uint32, ok bool) {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	_, _, errno := unix.RawSyscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
		uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	return info[unix.SK_MEMINFO_DROPS], errno == 0
}

// disconnect connects to AF_UNSPEC, which cannot fail on a UDP socket.
func disconnect(fd int) {
	var none rawAddr
	_, _, _ = unix.RawSyscall(unix.SYS_CONNECT, uintptr(fd), uintptr(unsafe.Pointer(&none)), unsafe.Sizeof(none))
}

func routeMTU(fd int, source netip.Addr) (int, error) {
	level, id := unix.IPPROTO_IPV6, unix.IPV6_MTU
	if source.Is4() {
		level, id = unix.IPPROTO_IP, unix.IP_MTU
	}
	mtu, err := unix.GetsockoptInt(fd, level, id)
	return mtu, os.NewSyscallError("getsockopt IP_MTU", err)
}

func interfaceIndex(fd int, name string) (uint32, error) {
	req, err := unix.NewIfreq(name)
	if err != nil {
		return 0, err
	}
	err = unix.IoctlIfreq(fd, unix.SIOCGIFINDEX, req)
	return req.Uint32(), err
}

func interfaceName(fd int, index uint32) (string, error) {
	var req unix.Ifreq
	req.SetUint32(index)
	err := unix.IoctlIfreq(fd, unix.SIOCGIFNAME, &req)
	return req.Name(), err
}
