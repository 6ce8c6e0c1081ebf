package udplink

import "golang.org/x/sys/unix"

// RefuseMerged stops GRO from merging the socket's datagrams. That happens as soon
// as a NIC delivers them, before an XDP program on a device above it sees them.
func (s *Socket) RefuseMerged() {
	_ = unix.SetsockoptInt(s.fd, unix.IPPROTO_UDP, udpGRO, 0) // a system that refuses has no GRO
}
