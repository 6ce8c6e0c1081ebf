// Package link is the seam between the transport's loops and the two ways a
// datagram can travel: a kernel UDP socket (udplink) and an AF_XDP queue
// (xdplink).
package link

import (
	"net/netip"
	"time"
)

// Packet is one received UDP datagram whose checksums were good.
type Packet struct {
	// Data is the UDP payload. It is on loan until the next Recv.
	Data []byte
	// From and To are never IPv4-mapped IPv6 addresses. To is the address that
	// the peer sent to, also on a wildcard socket.
	From, To netip.AddrPort
	// Stamp is when the XDP program or the socket layer saw the packet, on
	// mono's clock. Zero means absent.
	Stamp time.Duration
	// Hardware is the arrival time on the NIC's own clock. Zero means absent.
	Hardware time.Duration
	// CE is set if a router marked the packet Congestion Experienced.
	CE bool
}

// Flow says where a connection's datagrams go. One loop uses it at a time.
type Flow struct {
	// Local is the source. On a kernel socket an unspecified address leaves
	// the choice to the kernel.
	Local, Remote netip.AddrPort
	// ECT asks for ECT(0) in the IP header. It may change between sends.
	ECT bool
	// DSCP is the class in the IP header, from 0 to 63. It may change between
	// sends, but the route stays that of the first.
	DSCP uint8
	// Singly keeps a kernel socket from sending several datagrams as one, by GSO.
	Singly bool
	// Hop is set by the XDP device that made the flow, and nil otherwise.
	Hop Hop
}

// Hop is the first hop of a flow that bypasses the kernel. It follows the
// kernel's routes and neighbours. Its methods are safe for concurrent use and
// do not block.
type Hop interface {
	// Suspect reports that packets go unanswered, so that the next hop's
	// address is checked again now.
	Suspect()
	// Detour says why the route does not leave by the device at present, so that
	// only the kernel can send the flow. It is nil otherwise.
	Detour() error
	// Release ends the flow's interest in the hop.
	Release()
}

// Counters are a link's totals since it was opened.
type Counters struct {
	// RxHostDrops were lost in this host for want of ring or buffer space.
	RxHostDrops uint64
	// TxHostDrops were accepted by Send but never reached the wire.
	TxHostDrops uint64
	// BadChecksums and Malformed were dropped by the link's own checks.
	BadChecksums, Malformed uint64
}

// Link moves datagrams in batches. No method blocks or allocates per packet.
// Only Counters is safe for concurrent use.
type Link interface {
	// FD is a descriptor that polls readable when Recv has work.
	FD() int
	// RoomBytes is about how much payload can wait for Recv, in full packets.
	RoomBytes() int
	// Recv takes back the previous batch and fills the next. A count below
	// len(batch) does not prove that nothing is left. Zero proves that nothing
	// was at some time since the previous zero, and also lets an idle link give
	// up its buffers. An error is final.
	Recv(batch []Packet) (int, error)
	// Send copies one datagram, head followed by body, into the transmit
	// queue. It returns false, taking nothing, when the queue is full. A
	// datagram that cannot be routed is taken and counted in TxHostDrops.
	Send(f *Flow, head, body []byte) bool
	// Flush hands the queue to the kernel, in order. If pending is true some
	// of it is left, and Flush must be called again shortly. An error is
	// final: a link that is merely down drops and counts instead.
	Flush() (pending bool, err error)
	Counters() Counters
}
