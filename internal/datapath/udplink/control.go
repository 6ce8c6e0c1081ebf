package udplink

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
)

// The ECN field is the low two bits of the TOS byte or traffic class.
const (
	ecnBits = 2
	ecnMask = 0b11
	ecnECT0 = 0b10
	ecnCE   = 0b11
)

// controlBuffer holds one datagram's ancillary data, aligned for its headers.
type controlBuffer [24]uint64

func (c *controlBuffer) bytes() []byte { return (*[unsafe.Sizeof(*c)]byte)(unsafe.Pointer(c))[:] }

// appendControl extends b, a prefix of a controlBuffer, by a control message
// of size zero bytes. It also returns those bytes, to be filled in.
func appendControl(b []byte, level, kind int32, size int) (all, data []byte) {
	start := len(b)
	b = b[:start+unix.CmsgSpace(size)]
	clear(b[start:])
	h := (*unix.Cmsghdr)(unsafe.Pointer(&b[start]))
	h.Level, h.Type = level, kind
	h.SetLen(unix.CmsgLen(size))
	return b, b[start+unix.CmsgLen(0):][:size]
}

// appendSource chooses the source address.
func (s *Socket) appendSource(b []byte, from netip.Addr) ([]byte, error) {
	if !s.is6() {
		b, data := appendControl(b, unix.IPPROTO_IP, unix.IP_PKTINFO, unix.SizeofInet4Pktinfo)
		(*unix.Inet4Pktinfo)(unsafe.Pointer(&data[0])).Spec_dst = from.As4()
		return b, nil
	}
	index, err := s.zones.index(from.Zone())
	b, data := appendControl(b, unix.IPPROTO_IPV6, unix.IPV6_PKTINFO, unix.SizeofInet6Pktinfo)
	*(*unix.Inet6Pktinfo)(unsafe.Pointer(&data[0])) = unix.Inet6Pktinfo{Addr: from.As16(), Ifindex: index}
	return b, err
}

// classOf returns a flow's TOS byte or traffic class.
func (s *Socket) classOf(f *link.Flow) uint8 {
	class := cmp.Or(f.DSCP<<ecnBits, s.class)
	if f.ECT {
		class |= ecnECT0
	}
	return class
}

func (s *Socket) appendClass(b []byte, to netip.Addr, class uint8) []byte {
	var level, kind int32 = unix.IPPROTO_IPV6, unix.IPV6_TCLASS
	if !s.is6() || to.Is4() && mappedUsesIPv4Options {
		level, kind = unix.IPPROTO_IP, unix.IP_TOS
	}
	b, data := appendControl(b, level, kind, 4)
	binary.NativeEndian.PutUint32(data, uint32(class))
	return b
}

// ancillary is what the kernel said about a received datagram. Zero means absent.
type ancillary struct {
	to        netip.Addr
	ifindex   uint32
	wallNanos int64
	// segmentBytes is the size of the datagrams that GRO joined; the last may be shorter.
	segmentBytes int
	ce           bool
	portClosed   bool // in the error queue
}

// parseControl reads control messages from the start of a controlBuffer.
func parseControl(b []byte) (a ancillary) {
	header := unix.CmsgLen(0)
	for len(b) >= header {
		h := (*unix.Cmsghdr)(unsafe.Pointer(&b[0]))
		size := int(h.Len)
		if size < header || size > len(b) {
			break
		}
		a.take(h.Level, h.Type, b[header:size])
		b = b[min(unix.CmsgSpace(size-header), len(b)):]
	}
	return a
}

func (a *ancillary) take(level, kind int32, data []byte) {
	native := binary.NativeEndian
	switch {
	case level == unix.IPPROTO_IP && kind == unix.IP_PKTINFO && len(data) >= unix.SizeofInet4Pktinfo:
		a.to = netip.AddrFrom4([4]byte(data[8:]))
	case level == unix.IPPROTO_IPV6 && kind == unix.IPV6_PKTINFO && len(data) >= unix.SizeofInet6Pktinfo:
		a.to, a.ifindex = netip.AddrFrom16([16]byte(data)).Unmap(), native.Uint32(data[16:])
	case level == unix.IPPROTO_IP && kind == receivedTOS && len(data) >= 1:
		a.ce = data[0]&ecnMask == ecnCE
	case level == unix.IPPROTO_IPV6 && kind == unix.IPV6_TCLASS && len(data) >= 4:
		a.ce = native.Uint32(data)&ecnMask == ecnCE
	case level == unix.IPPROTO_UDP && kind == udpGRO && len(data) >= 4:
		a.segmentBytes = int(native.Uint32(data) & 0xffff)
	case isPortClosed(level, kind, data):
		a.portClosed = true
	case level == unix.SOL_SOCKET:
		a.wallNanos = parseStamp(kind, data)
	}
}
