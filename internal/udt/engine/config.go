// Package engine is the UDT protocol with no socket, goroutine or clock.
//
// A host hands a Conn each packet for it with Receive, and calls Transmit
// whenever NextWake says so. NextWake may change with any call. Times are
// durations since an origin of the host's choice, and never go back. A Conn
// is not safe for concurrent use.
//
// Inside, packets are numbered from zero in 64 bits. Sequence numbers, with
// their wrap, exist only on the wire.
package engine

import (
	"math"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/host"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// Never is the wake-up time of something that has nothing left to do.
const Never = time.Duration(math.MaxInt64)

const (
	// MSSOverhead is what UDT's MSS counts besides payload: the IPv4, UDP and
	// UDT headers. It is the same on IPv6.
	MSSOverhead = 44
	// MinMSS is the smallest packet size that a handshake may agree.
	MinMSS = 576
	// MaxMSS is the largest.
	MaxMSS = 9000
	// MaxWindow is the most packets in flight, far from half the sequence space.
	MaxWindow = 1 << 22
)

// Config is what one end decides alone. Zero values select no limit.
type Config struct {
	// Controller defaults to cc.Default.
	Controller cc.Controller
	Seed       uint64
	// OverheadBytes is what a packet adds to its payload on the path, from
	// the IP header on. Zero selects MSSOverhead. A simulation can raise it,
	// so that a tiny payload stands for a full packet.
	OverheadBytes int
	// SendBufferBytes bounds the bytes written but not acknowledged.
	SendBufferBytes           int
	SendBudget, ReceiveBudget *buffer.Budget
	// Wake is called, from any goroutine, when other connections have left
	// memory for a message, or Credit. It must not wait, or run a user's code.
	// The host should then call Transmit.
	Wake func()
	// MaxBytesPerSecond caps new payload, as does SharedCap.
	MaxBytesPerSecond float64
	SharedCap         *SharedCap
	// Credit is shared by the connections to one socket of a peer. It needs Wake.
	Credit *host.Credit
	// PeerTimeout is the silence that ends the connection. Linger is how long
	// it goes on after Close while the peer takes nothing.
	PeerTimeout, Linger time.Duration
	// TimerGrain is how late the host wakes as a rule, if its timer is coarse.
	TimerGrain time.Duration
}

// Session is what the handshake settled.
type Session struct {
	PeerID              wire.SocketID
	SendISN, ReceiveISN wire.Seq
	PayloadBytes        int
	// Window is the most packets that this end buffers, and PeerWindow the peer.
	Window, PeerWindow int
	Messages           bool
	// Extended is true if the peer is xdpudt.
	Extended bool
	// RTT is zero if the handshake gave no sample.
	RTT time.Duration
	// Unconfirmed is true if the peer may not know yet that it is connected.
	Unconfirmed bool
	// Unproved is true at a listener that took a token for a cookie. Whoever once
	// had the address could have sent that, so no data goes there before an ACK
	// comes back. Proves is true at the other end, which sends one soon.
	Unproved, Proves bool
}

// Input is one received datagram.
type Input struct {
	// Data is not kept.
	Data []byte
	// At is when it reached this host, which may be before the call.
	At time.Duration
	// Hardware is the NIC's stamp, on a clock of its own, or zero.
	Hardware time.Duration
	// CE is the Congestion Experienced mark.
	CE bool
}

// Output takes datagrams, each given as two parts that it must copy. It
// returns false, having taken nothing, when it is full.
type Output interface {
	Send(head, body []byte) bool
}

// after adds a timeout to a time, where a zero timeout means none.
func after(t, timeout time.Duration) time.Duration {
	if timeout <= 0 || t > Never-timeout {
		return Never
	}
	return t + timeout
}

// initialWindow is what a sender may assume before the first ACK, and what a
// receiver grants before it has seen the rate: libudt's 12 MB.
func initialWindow(packetBytes, limit int) uint64 {
	return uint64(min(8192*1500/packetBytes, 8192, limit))
}
