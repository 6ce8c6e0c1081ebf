package frame

import (
	"encoding/binary"
	"net/netip"

	"github.com/xdpudt/xdpudt/internal/datapath/checksum"
	"github.com/xdpudt/xdpudt/internal/datapath/link"
)

// Verdict is the outcome of Parse.
type Verdict uint8

// The verdicts.
const (
	Good Verdict = iota
	Malformed
	BadChecksum
)

// Parser makes the checks that the kernel would have made. It is for one
// goroutine at a time.
type Parser struct {
	// AcceptUnfinished lets a UDP checksum pass that holds only the
	// pseudo-header's sum. A kernel sends those over veth, since no wire is
	// crossed. It must be false for a real NIC.
	AcceptUnfinished bool
	// Zone is given to link-local IPv6 addresses.
	Zone string

	lastFrom, lastTo netip.Addr // zoned, since adding a zone costs a look-up
}

// Parse checks the IP packet at the start of b. If it is good, Parse sets the
// Data, From, To and CE of out, and Data points into b.
func (p *Parser) Parse(b []byte, out *link.Packet) Verdict {
	switch {
	case len(b) >= ipv4Bytes+UDPBytes && b[0] == ipv4Plain:
		return p.parseIPv4(b, out)
	case len(b) >= ipv6Bytes+UDPBytes && b[0]>>4 == 6:
		return p.parseIPv6(b, out)
	default:
		return Malformed
	}
}

func (p *Parser) parseIPv4(b []byte, out *link.Packet) Verdict {
	header := (*[ipv4Bytes]byte)(b)
	// The header is too short to repay a call to checksum.Add.
	word := func(at int) uint64 { return uint64(binary.BigEndian.Uint32(header[at:])) }
	addressSum := word(12) + word(16)
	if checksum.Fold(word(0)+word(4)+word(8)+addressSum) != 0xffff {
		return BadChecksum
	}
	const fragmentBits = 0x3fff
	total := int(binary.BigEndian.Uint16(header[2:]))
	if total < ipv4Bytes+UDPBytes || total > len(b) || header[9] != protocolUDP || word(4)&fragmentBits != 0 {
		return Malformed
	}
	// No packet from a wire comes from "this network", loopback, multicast or broadcast.
	if first := header[12]; first == 0 || first == 127 || first>>4 == 0xe || word(12) == 0xffffffff {
		return Malformed
	}
	out.CE = header[1]&ce == ce
	from, to := netip.AddrFrom4([4]byte(header[12:])), netip.AddrFrom4([4]byte(header[16:]))
	return p.parseUDP(b[ipv4Bytes:total], from, to, addressSum, out)
}

func (p *Parser) parseIPv6(b []byte, out *link.Packet) Verdict {
	header := (*[ipv6Bytes]byte)(b)
	total := ipv6Bytes + int(binary.BigEndian.Uint16(header[4:]))
	if total < ipv6Bytes+UDPBytes || total > len(b) || header[6] != protocolUDP {
		return Malformed
	}
	from, to := netip.AddrFrom16([16]byte(header[8:])), netip.AddrFrom16([16]byte(header[24:]))
	if header[8] == 0xff || header[8] == 0 && (from.Is4In6() || from.IsLoopback() || from.IsUnspecified()) || to.Is4In6() {
		return Malformed
	}
	if header[8] == 0xfe {
		from = p.withZone(from, &p.lastFrom)
	}
	if header[24] == 0xfe {
		to = p.withZone(to, &p.lastTo)
	}
	var addressSum uint64
	for at := 8; at < ipv6Bytes; at += 4 {
		addressSum += uint64(binary.BigEndian.Uint32(header[at:]))
	}
	out.CE = header[1]>>4&ce == ce
	return p.parseUDP(b[ipv6Bytes:total], from, to, addressSum, out)
}

func (p *Parser) withZone(addr netip.Addr, last *netip.Addr) netip.Addr {
	if !addr.IsLinkLocalUnicast() {
		return addr
	}
	if last.As16() != addr.As16() {
		*last = addr.WithZone(p.Zone)
	}
	return *last
}

func (p *Parser) parseUDP(udp []byte, from, to netip.Addr, addressSum uint64, out *link.Packet) Verdict {
	header := (*[UDPBytes]byte)(udp)
	length := int(binary.BigEndian.Uint16(header[4:]))
	if length < UDPBytes || length > len(udp) {
		return Malformed
	}
	udp = udp[:length:length]
	pseudo := checksum.Fold(addressSum + protocolUDP + uint64(length))
	switch check := binary.BigEndian.Uint16(header[ChecksumOffset:]); {
	case check == 0: // none, which only IPv4 allows
		if !from.Is4() {
			return BadChecksum
		}
	case check == pseudo && p.AcceptUnfinished:
	case checksum.Fold(checksum.Add(uint64(pseudo), udp)) != 0xffff:
		return BadChecksum
	}
	out.From = netip.AddrPortFrom(from, binary.BigEndian.Uint16(header[0:]))
	out.To = netip.AddrPortFrom(to, binary.BigEndian.Uint16(header[2:]))
	out.Data = udp[UDPBytes:]
	return Good
}
