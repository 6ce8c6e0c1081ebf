package xdpudt

import (
	"log/slog"
	"net/netip"
	"time"

	"github.com/xdpudt/xdpudt/capacity"
	"github.com/xdpudt/xdpudt/cc"
)

// Defaults for the zero values of Config.
const (
	DefaultBufferBytes = 512 << 20
	DefaultMemoryBytes = 2 << 30
	DefaultMaxConns    = 16384
	DefaultBacklog     = 1024
	DefaultDialTimeout = 5 * time.Second
	DefaultPeerTimeout = 10 * time.Second
	DefaultLinger      = 3 * time.Minute
)

// XDPMode is how an AF_XDP socket meets the driver.
type XDPMode string

// The modes, fastest first after XDPAuto.
const (
	XDPAuto     XDPMode = "auto"     // the first of the three below that works
	XDPZeroCopy XDPMode = "zerocopy" // the NIC reads and writes our frames
	XDPCopy     XDPMode = "copy"     // native XDP; the kernel copies frames
	XDPGeneric  XDPMode = "generic"  // any driver, after the kernel has built an skb
)

// Config sets up an endpoint and its connections. A nil or zero Config selects
// kernel UDP and needs no privileges. It is copied when used.
type Config struct {
	// Interface names the device for AF_XDP. Empty selects kernel UDP.
	// Attaching XDP resets some NICs, so no device is ever chosen for you.
	Interface string
	// XDPMode defaults to XDPAuto.
	XDPMode XDPMode
	// Fallback allows kernel UDP when AF_XDP cannot be had on Interface, or
	// when the route to a dialled peer leaves by another device. The reason
	// is logged and kept in Stats.FallbackReason.
	Fallback bool
	// Tuning holds the opt-in settings that trade CPU for speed.
	Tuning Tuning

	// LocalAddr is the host:port that Dial binds. Empty picks a free port.
	LocalAddr string
	// Network is "udp4" or "udp6" to use one IP version only. Empty allows both.
	Network string
	// MTU caps the size of packets, IP header included, from 576 (1280 for
	// IPv6) to 9000. Zero follows the route to the peer.
	MTU int
	// DSCP is the Differentiated Services class of every packet, from 0 to 63.
	DSCP int
	// Messages selects UDT's message mode, in which each Write is one message
	// and each Read returns one. Both ends must agree.
	Messages bool

	// Controller makes each connection's congestion controller. Nil selects
	// hybrid. cc.Parse makes one from text such as "aimd:alpha=2".
	Controller cc.Factory
	// MaxRate caps each connection's new payload, and EndpointMaxRate that
	// of all the endpoint's connections together. Zero means no cap.
	MaxRate, EndpointMaxRate BitRate

	// BufferBytes bounds each connection's send buffer, and its receive
	// buffer. Both grow on demand and shrink again. Zero selects
	// DefaultBufferBytes.
	BufferBytes int
	// MemoryBytes bounds all of an endpoint's buffers together. Each connection
	// is promised 32 KiB, without which it is refused, and a quarter is kept
	// for those promises. Zero selects DefaultMemoryBytes.
	MemoryBytes int64
	// SharedMemory takes the place of MemoryBytes, for one bound on many
	// endpoints. Their Stats then tell of the whole.
	SharedMemory *Memory
	// MaxConns bounds an endpoint's connections, and Backlog those waiting
	// for Accept. A peer past either is refused at once. Zero selects
	// DefaultMaxConns and DefaultBacklog. A Backlog above 2^20 counts as that.
	MaxConns, Backlog int
	// Allow lists the prefixes that may connect. Empty allows all. AF_XDP
	// bypasses the host's firewall, so this takes its place.
	Allow []netip.Prefix

	// DialTimeout bounds a handshake, as does the context. Zero selects
	// DefaultDialTimeout. In all three timeouts the largest Duration means never.
	DialTimeout time.Duration
	// DialFailsFast ends a dial as soon as ICMP reports the port closed, as on
	// TCP. Otherwise it keeps trying, in case the listener is about to start.
	DialFailsFast bool
	// PeerTimeout is how long a peer may leave us without an answer before it
	// counts as lost. An idle one is asked every 0.4 of it, and sooner just
	// after data. Zero selects DefaultPeerTimeout.
	PeerTimeout time.Duration
	// Linger is how long a closed connection keeps offering its data to a
	// live peer that takes none of it. Zero selects DefaultLinger.
	Linger time.Duration
	// CloseWaits makes Conn.Close wait for the peer's acknowledgement, and
	// report what Drain would. Linger and PeerTimeout bound the wait.
	CloseWaits bool

	// Logger receives connection events. Nil discards them. One that blocks
	// or panics loses records, and holds nothing up.
	Logger *slog.Logger
	// Capture sees every datagram of the endpoint; package pcap has a writer.
	Capture Capturer
}

// Tuning is shared by all of a process's endpoints on one interface, so the
// first to open it decides. Host settings are put back when the last closes.
type Tuning struct {
	// Spin keeps the loops polling instead of sleeping, at a core each.
	Spin bool
	// CPUs pins the loop of queue i to CPUs[i % len(CPUs)].
	CPUs []int
	// BusyPoll lets the loops drive the NIC's receive queues in place of
	// interrupts. It sets the device's napi_defer_hard_irqs and
	// gro_flush_timeout. AF_XDP only.
	BusyPoll bool
	// HardwareStamps turns on the NIC's receive timestamps. AF_XDP only.
	HardwareStamps bool
}

// BitRate is a rate in bits per second.
type BitRate float64

// Capturer is handed each UDP payload that an endpoint sends or receives. It
// is called from several loops at once, must not block and must not keep data.
type Capturer interface {
	Capture(at time.Time, from, to netip.AddrPort, data []byte)
}

// Arrival is one data packet as each clock saw it; see Conn.ObserveArrivals.
type Arrival struct {
	// Arrival has the stamp that the connection's own estimator uses.
	capacity.Arrival
	// Hardware is on the NIC's clock. Kernel is the XDP program's or the
	// socket's stamp and User the loop's, both on CLOCK_MONOTONIC. Zero means absent.
	Hardware, Kernel, User time.Duration
}
