// Package frame builds and checks the Ethernet, IP and UDP headers of packets
// that bypass the kernel. It knows only plain ones: no VLAN tag, IP option,
// extension header or fragment.
package frame

import (
	"encoding/binary"
	"net/netip"

	"github.com/xdpudt/xdpudt/internal/datapath/checksum"
)

// Header sizes in bytes, and where in the UDP header its checksum is.
const (
	EthernetBytes  = 14
	ipv4Bytes      = 20
	ipv6Bytes      = 40
	UDPBytes       = 8
	ChecksumOffset = 6
)

const (
	etherIPv4, etherIPv6 = 0x0800, 0x86dd
	protocolUDP          = 17
	ipv4Plain            = 0x45 // version 4 and no options
	dontFragment         = 0x4000
	hopLimit             = 64
	ect0, ce             = 0b10, 0b11
)

// Template holds the headers that all packets of one flow share.
type Template struct {
	// header has the lengths and checksums zero. Its size is that of one fast copy.
	header      [64]byte
	headerBytes int
	// The sums leave out the lengths. udpSum is pseudoSum plus the ports.
	ipSum             uint32
	pseudoSum, udpSum uint64
}

// NewTemplate returns the template for packets between two addresses of one IP
// version, from and to the given MACs. ect asks routers for ECN marks.
func NewTemplate(fromMAC, toMAC [6]byte, from, to netip.AddrPort, ect bool) Template {
	var t Template
	var class byte
	if ect {
		class = ect0
	}
	copy(t.header[0:], toMAC[:])
	copy(t.header[6:], fromMAC[:])
	ip := t.header[EthernetBytes:]
	var addresses []byte
	if to.Addr().Is4() {
		binary.BigEndian.PutUint16(t.header[12:], etherIPv4)
		ip[0], ip[1], ip[8], ip[9] = ipv4Plain, class, hopLimit, protocolUDP
		// A packet that is never fragmented needs no ID (RFC 6864).
		binary.BigEndian.PutUint16(ip[6:], dontFragment)
		addresses, t.headerBytes = ip[12:ipv4Bytes], EthernetBytes+ipv4Bytes+UDPBytes
		*(*[4]byte)(addresses), *(*[4]byte)(addresses[4:]) = from.Addr().As4(), to.Addr().As4()
		t.ipSum = uint32(checksum.Fold(checksum.Add(0, ip[:ipv4Bytes])))
	} else {
		binary.BigEndian.PutUint16(t.header[12:], etherIPv6)
		ip[0], ip[1], ip[6], ip[7] = 6<<4, class<<4, protocolUDP, hopLimit
		addresses, t.headerBytes = ip[8:ipv6Bytes], EthernetBytes+ipv6Bytes+UDPBytes
		*(*[16]byte)(addresses), *(*[16]byte)(addresses[16:]) = from.Addr().As16(), to.Addr().As16()
	}
	udp := t.header[t.headerBytes-UDPBytes : t.headerBytes]
	binary.BigEndian.PutUint16(udp, from.Port())
	binary.BigEndian.PutUint16(udp[2:], to.Port())
	t.pseudoSum = checksum.AddWord(checksum.Add(0, addresses), protocolUDP)
	t.udpSum = checksum.Add(t.pseudoSum, udp)
	return t
}

// SetDSCP puts the packets in a class from 0 to 63, and keeps their ECN bits.
func (t *Template) SetDSCP(dscp uint8) {
	ip := t.header[EthernetBytes:]
	if ip[0] == ipv4Plain {
		ip[1] = dscp<<2 | ip[1]&ce
		t.ipSum = uint32(checksum.Fold(checksum.Add(0, ip[:ipv4Bytes])))
	} else {
		ip[0], ip[1] = 6<<4|dscp>>2&0xf, dscp<<6|ip[1]&(ce<<4)
	}
}

// HeaderBytes returns the length of the three headers.
func (t *Template) HeaderBytes() int { return t.headerBytes }

// Build writes the frame whose UDP payload is head followed by body, and
// returns its length. dst must have room for it, and for 64 bytes at least.
func (t *Template) Build(dst, head, body []byte) int {
	udpBytes := UDPBytes + len(head) + len(body)
	udp := t.writeHeaders(dst, udpBytes)
	sum := t.udpSum + 2*uint64(udpBytes) // the length is in the pseudo-header too
	if payload := udp[UDPBytes:]; len(head)%2 == 0 {
		sum = checksum.Copy(sum, payload[:len(head)], head)
		sum = checksum.Copy(sum, payload[len(head):], body)
	} else {
		copy(payload[copy(payload, head):], body)
		sum = checksum.Add(sum, payload)
	}
	check := ^checksum.Fold(sum)
	if check == 0 {
		check = 0xffff // zero would mean that there is no checksum
	}
	binary.BigEndian.PutUint16(udp[ChecksumOffset:], check)
	return t.headerBytes - UDPBytes + udpBytes
}

// BuildUnfinished is Build for a NIC that finishes the UDP checksum.
func (t *Template) BuildUnfinished(dst, head, body []byte) int {
	udpBytes := UDPBytes + len(head) + len(body)
	udp := t.writeHeaders(dst, udpBytes)
	copy(udp[UDPBytes:], head)
	copy(udp[UDPBytes+len(head):], body)
	binary.BigEndian.PutUint16(udp[ChecksumOffset:], checksum.Fold(checksum.AddWord(t.pseudoSum, uint16(udpBytes))))
	return t.headerBytes - UDPBytes + udpBytes
}

// writeHeaders fills in all but the UDP checksum, and returns the datagram's place.
func (t *Template) writeHeaders(dst []byte, udpBytes int) []byte {
	header := (*[64]byte)(dst)
	*header = t.header
	if t.headerBytes == EthernetBytes+ipv4Bytes+UDPBytes {
		total := uint32(ipv4Bytes + udpBytes)
		sum := t.ipSum + total
		binary.BigEndian.PutUint16(header[EthernetBytes+2:], uint16(total))
		binary.BigEndian.PutUint16(header[EthernetBytes+10:], ^uint16(sum+sum>>16))
	} else {
		binary.BigEndian.PutUint16(header[EthernetBytes+4:], uint16(udpBytes))
	}
	udp := dst[t.headerBytes-UDPBytes:][:udpBytes]
	binary.BigEndian.PutUint16(udp[4:], uint16(udpBytes))
	return udp
}
