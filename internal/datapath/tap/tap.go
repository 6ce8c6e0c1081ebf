// Package tap lets the packet tester send and receive bare datagrams beside a
// connection, without a place in the library's API.
//
// The datagrams share the connection's addresses and ports. So they go only to
// a peer that has completed a handshake, pass the NATs that it passed, and use
// its XDP attachment, sockets and route.
package tap

import (
	"net"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/nic"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// Of returns the tap of an *xdpudt.Conn. The root package sets it.
var Of func(net.Conn) Tap

// Tap is the underside of one connection. It is safe for concurrent use.
type Tap interface {
	// Open starts a user's traffic, which lasts until Close. It is called once.
	Open(User)
	Close()
	// Wake has the user's Transmit called soon.
	Wake()
	// Vouch tells the connection that its peer is alive. A flood can crowd out
	// every packet of the connection's own.
	Vouch()
	// SetDSCP puts what the connection sends from now on in a class from 0 to 63.
	SetDSCP(dscp uint8)
	// Links returns the socket and the queues, which other connections may share.
	Links() []link.Link
	// OpenNIC opens the interface by which the connection's packets leave.
	OpenNIC() (*nic.Device, error)
}

// User is the traffic on a tap. Its methods run in a loop, one at a time, and
// must not block.
type User interface {
	// Receive is lent datagrams of wire.KindDatagram, each with a Stamp.
	Receive(run []link.Packet)
	// Transmit sends what is due. It returns when it next has work, or
	// math.MaxInt64 for never.
	Transmit(now time.Duration, out Output) (wake time.Duration)
}

// Output takes a user's datagrams.
type Output interface {
	// Send queues one with the header's two free words, or reports that the link is full.
	Send(info uint32, stamp wire.Micros, body []byte) bool
}
