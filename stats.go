package xdpudt

import (
	"fmt"
	"strings"
	"time"
)

// Path is the way a connection's packets leave the host.
type Path string

// The two paths.
const (
	PathXDP Path = "xdp"
	PathUDP Path = "udp"
)

// StampSource is the clock that timed a connection's arrivals.
type StampSource string

// The sources, nearest to the wire first.
const (
	StampHardware StampSource = "hardware"
	StampXDP      StampSource = "xdp"
	StampSocket   StampSource = "socket"
	StampUser     StampSource = "user"
)

// Limit is what holds a sender back.
type Limit string

// The limits.
const (
	LimitApplication Limit = "application" // nothing to send
	LimitPeerWindow  Limit = "window"      // the peer's buffer, or ours, is full
	LimitCongestion  Limit = "congestion"  // the controller's rate or window
	LimitRateCap     Limit = "rate-cap"    // Config.MaxRate or EndpointMaxRate
	LimitCPU         Limit = "cpu"         // the host could not send faster
)

// LimitTimes is how long each limit has held the sender.
type LimitTimes struct {
	Application, PeerWindow, Congestion, RateCap, CPU time.Duration
}

// Sub returns the time spent since an earlier reading.
func (t LimitTimes) Sub(earlier LimitTimes) LimitTimes {
	return LimitTimes{
		Application: t.Application - earlier.Application,
		PeerWindow:  t.PeerWindow - earlier.PeerWindow,
		Congestion:  t.Congestion - earlier.Congestion,
		RateCap:     t.RateCap - earlier.RateCap,
		CPU:         t.CPU - earlier.CPU,
	}
}

// Dominant returns the limit that held longest.
func (t LimitTimes) Dominant() Limit {
	switch max(t.Application, t.PeerWindow, t.Congestion, t.RateCap, t.CPU) {
	case t.Application:
		return LimitApplication
	case t.PeerWindow:
		return LimitPeerWindow
	case t.Congestion:
		return LimitCongestion
	case t.RateCap:
		return LimitRateCap
	default:
		return LimitCPU
	}
}

// Traffic counts payload and data packets, of one connection or an endpoint.
type Traffic struct {
	// BytesSent counts each byte once, BytesAcked those the peer confirmed,
	// and BytesReceived those that arrived, whether read yet or not.
	BytesSent, BytesAcked, BytesReceived uint64
	// PacketsSent includes PacketsResent. PacketsReceived includes Duplicates.
	PacketsSent, PacketsResent, PacketsReceived, Duplicates uint64
	// PacketsLost were reported missing by the peer, and PacketsMissed found
	// missing here. Whatever HostDrops does not explain was lost on the path.
	PacketsLost, PacketsMissed uint64
	// PacketsMarked reached the peer marked Congestion Experienced.
	PacketsMarked uint64
	// Invalid packets were dropped for a field that is out of range.
	Invalid uint64
	// BufferDrops arrived when the receive buffer had no room.
	BufferDrops uint64
	// Timeouts counts expiries of the retransmission timer, from the second in a row
	// and after 200 ms without progress. The first is only a probe for a lost tail.
	Timeouts uint64
	// MessagesExpired were given up at the end of their TTL.
	MessagesExpired uint64
}

// PathPackets counts packets, of data and of control, by the way that they took in
// this host. The two directions are independent: packets that arrive by another
// interface, or that the XDP program has to pass on, take the kernel.
type PathPackets struct {
	SentXDP, SentKernel, ReceivedXDP, ReceivedKernel uint64
}

// Add returns the sum of two counts.
func (p PathPackets) Add(more PathPackets) PathPackets {
	return PathPackets{
		SentXDP: p.SentXDP + more.SentXDP, SentKernel: p.SentKernel + more.SentKernel,
		ReceivedXDP: p.ReceivedXDP + more.ReceivedXDP, ReceivedKernel: p.ReceivedKernel + more.ReceivedKernel,
	}
}

// Detours says in words how many packets took the kernel, or is empty if that is
// at most one in a hundred of each direction, or at most ten.
func (p PathPackets) Detours() string {
	var parts []string
	note := func(verb string, xdp, kernel uint64) {
		if kernel > max(10, (xdp+kernel)/100) {
			parts = append(parts, fmt.Sprintf("%d of %d packets were %s through the kernel", kernel, xdp+kernel, verb))
		}
	}
	note("sent", p.SentXDP, p.SentKernel)
	note("received", p.ReceivedXDP, p.ReceivedKernel)
	return strings.Join(parts, ", and ")
}

// HostDrops counts packets lost inside this host. The rings and sockets are
// shared, so the counts cover every connection that uses them.
type HostDrops struct {
	// Receive found a ring or socket buffer full. Send never reached the wire.
	Receive, Send uint64
	// BadChecksum and Malformed failed the checks of the IP and UDP headers.
	BadChecksum, Malformed uint64
}

// Stats is a snapshot of one connection. It stays readable after Close.
type Stats struct {
	// Path is the way out at present, which follows the host's routes. Paths has
	// what each direction really took.
	Path  Path
	Paths PathPackets
	// XDPMode is the mode in use, never XDPAuto. It is empty on PathUDP.
	XDPMode XDPMode
	// FallbackReason says why Path is PathUDP although an Interface was named.
	FallbackReason string
	Timestamps     StampSource
	// Controller is the congestion controller's name.
	Controller string
	// Extended is true if the peer is xdpudt, and false for plain UDT.
	Extended bool
	// MTU is the size of a full packet, of which PayloadBytes is data.
	MTU, PayloadBytes int

	Traffic
	HostDrops HostDrops

	// RTT is smoothed, and zero until measured.
	RTT, RTTVar, MinRTT time.Duration
	// PacingRate is the controller's rate, zero if unpaced. SendCapacity is
	// the peer's estimate of the path towards it, and ReceiveCapacity ours of
	// the path from it, zero unless the arrivals bear it out. A plain or older
	// peer gives its best guess. All count whole IP packets.
	PacingRate, SendCapacity, ReceiveCapacity BitRate
	// WindowBytes is the controller's window, zero if it has none.
	WindowBytes     int64
	PeerWindowBytes int64
	// SendQueueBytes were written but not yet acknowledged. ReceiveQueueBytes
	// arrived but were not yet read.
	SendQueueBytes, ReceiveQueueBytes int64
	// Limited says what has limited the sending rate.
	Limited LimitTimes
}

// EndpointStats is a snapshot of an endpoint.
type EndpointStats struct {
	Path           Path
	XDPMode        XDPMode
	FallbackReason string
	// Queues is the number of AF_XDP queues served.
	Queues int
	// Conns are open or draining. Accepted, Dialed and Failed are totals.
	Conns                    int
	Accepted, Dialed, Failed uint64
	// Refused handshakes met a limit or asked for the wrong mode. Denied
	// packets came from outside Config.Allow. Stray packets were malformed
	// or belonged to no connection.
	Refused, Denied, Stray uint64
	// MemoryBytes is what the buffers hold now, of MemoryLimitBytes.
	MemoryBytes, MemoryLimitBytes int64

	// Traffic, Paths and Limited sum all connections, past and present.
	Traffic
	Paths     PathPackets
	Limited   LimitTimes
	HostDrops HostDrops
}
