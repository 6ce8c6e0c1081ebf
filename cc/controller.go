// Package cc holds the congestion controllers and the interface through which
// a program supplies its own.
//
// Rates are in packets per second and windows in packets. Both mean full-size
// packets of Path.PacketBytes; a shorter packet counts by its size.
package cc

import "time"

// SYN is UDT's control interval.
const SYN = 10 * time.Millisecond

// Controller decides how fast one connection sends. Its methods are called
// from the connection's loop, one at a time, and must not block.
type Controller interface {
	// Name identifies the algorithm in statistics and reports.
	Name() string
	// Start is called once, before Update.
	Start(p Path) Decision
	// Update is called every SYN while the connection has data to send or in
	// flight. It must not keep f, which is reused.
	Update(f *Feedback) Decision
}

// Factory makes a controller for each new connection.
type Factory func() Controller

// Path is what is known when a controller starts.
type Path struct {
	// Now is the time since an arbitrary origin, as in Feedback.
	Now time.Duration
	// PacketBytes is the size of a full packet, IP header included.
	PacketBytes int
	// RTT is the handshake's round trip, or zero if it was not measured.
	RTT time.Duration
	// PeerWindow is the most packets that the receiver will ever buffer.
	PeerWindow int
	// Precise is true if the receiver is xdpudt. It then reports several
	// times per round trip, with its own clock and ECN marks. A plain UDT
	// receiver reports every SYN at best, and is silent behind a loss.
	Precise bool
	// Flight is a number of packets that the path is known to hold in flight.
	// Connections keep no such record, so they always pass zero.
	Flight float64
	// Seed is for controllers that need random numbers. The simulator fixes it.
	Seed uint64
}

// Decision is a controller's answer. It holds until the next one.
type Decision struct {
	// Rate programs the pacer, for new and resent packets together. Zero
	// turns pacing off.
	Rate float64
	// Window limits the packets in the network: those sent or resent that
	// the receiver has neither seen nor found missing. Zero means no limit.
	Window float64
	// Unacked limits how far new packets may run ahead of the cumulative
	// acknowledgement, which is how UDT's own window works. Zero means no limit.
	Unacked float64
	// Burst is how many packets may leave back to back. Zero lets the pacer
	// choose from the rate and Feedback.HostBurst. A burst is cut to 512
	// packets, and to what Rate sends in a fifth of the peer timeout.
	Burst int
	// Eager asks for an Update after every report from the receiver, besides
	// those every SYN.
	Eager bool
	// ECN marks packets as ECN-capable, if the receiver can echo marks.
	ECN bool
}

// Loss is one run of packets that the receiver newly reported missing.
type Loss struct {
	// First numbers the run's first packet, as Feedback.Next does.
	First uint64
	// Count is the run's length in packets.
	Count int
}

// Feedback is what the sender has learned. Counts cover the time since the
// previous Update.
type Feedback struct {
	// Now is the time since an arbitrary origin.
	Now time.Duration
	// PacketBytes is Path.PacketBytes, or less once the path proves narrower.
	PacketBytes int

	// Next numbers the next new packet. Numbers start at 0 and do not wrap.
	Next uint64
	// Reached is the first number beyond all that the receiver has seen or
	// found missing. A round trip ends when it passes an earlier Next.
	Reached uint64
	// Acked is the first number not yet cumulatively acknowledged.
	Acked uint64
	// InFlight is what Decision.Window limits.
	InFlight float64

	// Sent counts the packets that left, resent ones included.
	Sent float64
	// Acks counts the acknowledgements that showed progress.
	Acks int
	// Delivered counts the packets that arrived, in any order, and
	// DeliveredOver is the time they took: on the receiver's clock if the path
	// is Precise, else between the reports' arrivals. Summing both over any
	// stretch gives the receiver's rate.
	Delivered     float64
	DeliveredOver time.Duration
	// Passed counts the packets that were sent before the latest to arrive.
	// Those not Delivered are lost, or else overtaken and Delivered later. So
	// over any stretch the two give the loss, whatever the reordering.
	Passed float64
	// Lost counts the packets reported missing, lost retransmissions
	// included. Losses lists them; past 64 runs only Lost grows.
	Lost   int
	Losses []Loss
	// Marked counts the packets that arrived marked Congestion Experienced.
	Marked int
	// Timeout is true if the retransmission timer expired twice in a row.
	Timeout bool

	// RTT is the smoothed round trip of the path, without the time that
	// either host sat on a packet where that is known. It is zero until measured.
	RTT time.Duration
	// MinRTT and LastRTT are the least and the latest sample since the
	// previous Update, or zero if there was none.
	MinRTT, LastRTT time.Duration
	// MinTransit is the least time that a sample took on the way out, plus an
	// unknown constant, and may be negative. It is MinRTT unless the path is
	// Precise, and valid whenever MinRTT is.
	MinTransit time.Duration
	// SeenSentAt is when the latest packet that the receiver has seen was sent.
	SeenSentAt time.Duration
	// ArrivalRate and Capacity are the receiver's latest estimates, or zero.
	// Interrupt coalescing and cross traffic can put Capacity far off.
	ArrivalRate, Capacity float64

	// AppLimited is true if the sender ran out of data, or was held by the
	// peer's buffer or a rate cap. Delivered then understates the path.
	AppLimited bool
	// WindowLimited is true if Decision.Window or Unacked held a packet back.
	WindowLimited bool
	// HostLimited is true if the host could not send as fast as Rate allowed.
	HostLimited bool
	// HostBurst is the burst, in packets, that the host would like because it
	// sends on many connections at once. Otherwise it is zero.
	HostBurst int
}
