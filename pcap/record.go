package pcap

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/checksum"
)

const (
	magicNanoseconds = 0xa1b23c4d
	linkTypeRawIP    = 101

	recordBytes     = 16
	ipv4Bytes       = 20
	ipv6Bytes       = 40
	udpBytes        = 8
	maxRecordHeader = recordBytes + ipv6Bytes + udpBytes
	maxPayload4     = 0xffff - ipv4Bytes - udpBytes
	maxPayload6     = 0xffff - udpBytes

	protocolUDP = 17
	hopLimit    = 64
)

var (
	file    = binary.LittleEndian
	network = binary.BigEndian
)

func fileHeader(snapBytes int) []byte {
	b := file.AppendUint32(nil, magicNanoseconds)
	b = file.AppendUint16(file.AppendUint16(b, 2), 4) // the format's version
	b = file.AppendUint64(b, 0)                       // unused
	b = file.AppendUint32(b, uint32(ipv6Bytes+udpBytes+snapBytes))
	return file.AppendUint32(b, linkTypeRawIP)
}

// appendRecordHeader appends all that precedes the keptBytes of data in the
// file. It fails if data does not fit a packet.
func appendRecordHeader(b []byte, at time.Time, from, to netip.AddrPort, data []byte, keptBytes int) (_ []byte, ok bool) {
	source, dest := oneFamily(from.Addr(), to.Addr())
	ipBytes, limit := ipv6Bytes, maxPayload6
	if source.Is4() {
		ipBytes, limit = ipv4Bytes, maxPayload4
	}
	if len(data) > limit {
		return b, false
	}
	b = file.AppendUint32(b, uint32(at.Unix()))
	b = file.AppendUint32(b, uint32(at.Nanosecond()))
	b = file.AppendUint32(b, uint32(ipBytes+udpBytes+keptBytes))
	b = file.AppendUint32(b, uint32(ipBytes+udpBytes+len(data)))

	length := uint16(udpBytes + len(data))
	if source.Is4() {
		b = appendIPv4(b, source, dest, length)
	} else {
		b = appendIPv6(b, source, dest, length)
	}
	// Both IP headers end with the addresses, which the UDP checksum covers.
	covered := len(b) - 2*source.BitLen()/8
	b = network.AppendUint16(network.AppendUint16(b, from.Port()), to.Port())
	b = network.AppendUint16(b, length)
	sum := ^checksum.Fold(checksum.Add(checksum.Add(protocolUDP+uint64(length), b[covered:]), data))
	if sum == 0 {
		sum = 0xffff // zero would mean none
	}
	return network.AppendUint16(b, sum), true
}

// oneFamily gives a wildcard end the IP version of the other.
func oneFamily(a, b netip.Addr) (netip.Addr, netip.Addr) {
	a, b = a.Unmap(), b.Unmap()
	wildcard := func(ip netip.Addr) bool { return !ip.IsValid() || ip.IsUnspecified() }
	switch {
	case a.Is4() && b.Is4():
		return a, b
	case a.Is4() && wildcard(b):
		return a, netip.IPv4Unspecified()
	case wildcard(a) && b.Is4():
		return netip.IPv4Unspecified(), b
	}
	return netip.AddrFrom16(a.As16()), netip.AddrFrom16(b.As16())
}

func appendIPv4(b []byte, source, dest netip.Addr, udpLength uint16) []byte {
	const dontFragment = 0x40
	h := [ipv4Bytes]byte{0: 4<<4 | ipv4Bytes/4, 6: dontFragment, 8: hopLimit, 9: protocolUDP}
	network.PutUint16(h[2:], ipv4Bytes+udpLength)
	*(*[4]byte)(h[12:]), *(*[4]byte)(h[16:]) = source.As4(), dest.As4()
	network.PutUint16(h[10:], ^checksum.Fold(checksum.Add(0, h[:])))
	return append(b, h[:]...)
}

func appendIPv6(b []byte, source, dest netip.Addr, udpLength uint16) []byte {
	h := [ipv6Bytes]byte{0: 6 << 4, 6: protocolUDP, 7: hopLimit}
	network.PutUint16(h[4:], udpLength)
	*(*[16]byte)(h[8:]), *(*[16]byte)(h[24:]) = source.As16(), dest.As16()
	return append(b, h[:]...)
}
