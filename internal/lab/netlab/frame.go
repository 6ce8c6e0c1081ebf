package netlab

import "encoding/binary"

const (
	ethernetBytes = 14
	ipv4Bytes     = 20
	ipv6Bytes     = 40

	etherIPv4 = 0x0800
	etherIPv6 = 0x86dd
)

// ipPacket returns the IP packet in an Ethernet frame and its version, or 0.
func ipPacket(frame []byte) (ip []byte, version int) {
	if len(frame) < ethernetBytes+ipv4Bytes {
		return nil, 0
	}
	ip = frame[ethernetBytes:]
	switch etherType := binary.BigEndian.Uint16(frame[12:]); {
	case etherType == etherIPv4:
		return ip, 4
	case etherType == etherIPv6 && len(ip) >= ipv6Bytes:
		return ip, 6
	}
	return nil, 0
}

// isNeighbourly reports whether a frame belongs to the local segment: ARP and
// all else that is not IP, IPv6 multicast, and neighbour discovery.
func isNeighbourly(frame []byte) bool {
	const icmpv6, firstND, lastND = 58, 133, 137
	switch ip, version := ipPacket(frame); version {
	case 4:
		return false
	case 6:
		return ip[24] == 0xff || ip[6] == icmpv6 && len(ip) > ipv6Bytes && ip[ipv6Bytes] >= firstND && ip[ipv6Bytes] <= lastND
	}
	return true
}

// udpPayload returns nil for any other frame than UDP's without IP options.
func udpPayload(frame []byte) []byte {
	const udp, udpBytes = 17, 8
	switch ip, version := ipPacket(frame); {
	case version == 4 && ip[9] == udp && len(ip) >= ipv4Bytes+udpBytes:
		return ip[ipv4Bytes+udpBytes:]
	case version == 6 && ip[6] == udp && len(ip) >= ipv6Bytes+udpBytes:
		return ip[ipv6Bytes+udpBytes:]
	}
	return nil
}

func isECNCapable(frame []byte) bool {
	ip, version := ipPacket(frame)
	return version == 4 && ip[1]&0x03 != 0 || version == 6 && ip[1]&0x30 != 0
}

// markCongestion sets Congestion Experienced if the packet is ECN-capable.
func markCongestion(frame []byte) bool {
	switch ip, version := ipPacket(frame); {
	case version == 4 && ip[1]&0x03 != 0:
		// The header checksum is updated as in RFC 1624, equation 3.
		sum := uint32(^binary.BigEndian.Uint16(ip[10:])) + uint32(^binary.BigEndian.Uint16(ip))
		ip[1] |= 0x03
		sum += uint32(binary.BigEndian.Uint16(ip))
		sum = sum&0xffff + sum>>16
		binary.BigEndian.PutUint16(ip[10:], ^uint16(sum+sum>>16))
		return true
	case version == 6 && ip[1]&0x30 != 0:
		ip[1] |= 0x30
		return true
	}
	return false
}
