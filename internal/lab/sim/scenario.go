// Package sim runs the real protocol engine over a simulated network, packet by
// packet, in virtual time. A Scenario gives the same Result on every run.
//
// Rates are in bits of whole IP packets per second. A data packet carries only
// a few bytes, which are checked on arrival, and counts as a full one.
package sim

import (
	"time"

	"github.com/xdpudt/xdpudt/capacity"
	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/lab/netpath"
)

// Units for rates, in bits per second.
const (
	Kbps = 1e3
	Mbps = 1e6
	Gbps = 1e9
)

// DefaultPacketBytes is the size of a packet whose size is not given.
const DefaultPacketBytes = 1500

// Scenario describes a network and its traffic.
type Scenario struct {
	Seed     uint64
	Duration time.Duration
	// Interval is the time between samples. Zero selects 100 ms.
	Interval time.Duration
	Links    []Link
	Flows    []Flow
	Cross    []Cross
}

// The parts of a path.
type (
	// Link is a queue and a wire, in one direction.
	Link = netpath.Link
	// RateChange gives a link a new rate.
	RateChange = netpath.RateChange
	// RED is random early detection.
	RED = netpath.RED
)

// Flow is one connection that sends one way. It starts with the handshake done.
type Flow struct {
	// Controller defaults to cc.Default. See also Wrap.
	Controller cc.Factory
	// From and To are the hosts of the sender and the receiver. Flows that point to
	// one Host share it. Nil is a host of the flow's own, which never pauses.
	From, To *Host
	// RTT is the propagation delay there and back, of which the links' Delay
	// is a part. Zero means theirs alone.
	RTT time.Duration
	// Route lists the links that data crosses, by index. Nil means link 0.
	// Return lists those that acknowledgements cross. Nil means none.
	Route, Return []int
	// Start and Stop bound the flow's life. A zero Stop is the scenario's end.
	Start, Stop time.Duration
	// Packets is how much there is to send. Zero means no end.
	Packets int64
	// PacketBytes defaults to DefaultPacketBytes.
	PacketBytes int
	// BufferPackets bounds the receive buffer. Zero selects the engine's most.
	BufferPackets int
	// MaxBitsPerSecond caps new data, like a slow application. Zero is no cap.
	MaxBitsPerSecond float64
	// NICBitsPerSecond is the sender's line rate. Zero is no limit.
	NICBitsPerSecond float64
	// Jitter is the most by which either host's timers are late, at random. It
	// breaks the phase locks that exact timing makes at a drop-tail queue.
	Jitter time.Duration
	// Clock is added to the time on the sender's clock, and half of it to the
	// receiver's, so that flows cannot agree by the time of day.
	Clock time.Duration
	// Plain leaves out xdpudt's extensions, as against a libudt peer.
	Plain bool
	// Coalescing is the receiving NIC's.
	Coalescing Coalescing
	// Observe, if not nil, sees each data packet as the receiver stamped it,
	// and the time at which it left the wire.
	Observe func(a capacity.Arrival, wire time.Duration)
}

// Host is a process with one loop and one socket. Its senders size their bursts
// together, and share the flow-control credit of each host that they send to.
type Host struct {
	// It runs for Running at the start of each Cycle, like a process that gets
	// time slices. A zero Cycle means all the time.
	Running, Cycle time.Duration
	// Poll, unless zero, is the longest that it waits for work without giving up
	// the rest of its slice, like a loop beside goroutines that compute.
	Poll time.Duration
	// BufferBytes bounds the arrivals that wait while it does not run. Zero is no limit.
	BufferBytes int

	// Tests switch these mechanisms off, to show what they are worth.
	withoutCredit, withoutMinBurst bool
}

// Coalescing holds arrivals back and hands them over in batches.
type Coalescing struct {
	// Hold is how long the first packet of a batch waits. Zero turns it all off.
	Hold time.Duration
	// Frames ends the wait early at so many packets, unless zero.
	Frames int
	// PerPacket is the host's time between two stamps in a batch.
	PerPacket time.Duration
}

// Cross is traffic that does not react to the network. Put it on a flow's
// Return links for reverse traffic.
type Cross struct {
	// Route is as in Flow.
	Route         []int
	BitsPerSecond float64
	// PacketBytes defaults to DefaultPacketBytes.
	PacketBytes int
	// Poisson spaces the packets at random instead of evenly.
	Poisson bool
	// Start and Stop are as in Flow. From Start the source sends for On and
	// pauses for Off in turn, unless either is zero.
	Start, Stop, On, Off time.Duration
}

// BDP returns how many packets of the default size fill a path.
func BDP(bitsPerSecond float64, rtt time.Duration) float64 {
	return bitsPerSecond * rtt.Seconds() / (8 * DefaultPacketBytes)
}

// Wrap returns controllers that let update stand between the engine and one of
// inner's. update may change f, which is a copy, and the decision.
func Wrap(inner cc.Factory, update func(inner cc.Controller, f *cc.Feedback) cc.Decision) cc.Factory {
	return func() cc.Controller { return &wrapped{Controller: inner(), update: update} }
}

// SkewCapacity multiplies the capacity estimate that inner's controllers see.
func SkewCapacity(inner cc.Factory, factor float64) cc.Factory {
	return Wrap(inner, func(c cc.Controller, f *cc.Feedback) cc.Decision {
		f.Capacity *= factor
		return c.Update(f)
	})
}

type wrapped struct {
	cc.Controller
	update   func(cc.Controller, *cc.Feedback) cc.Decision
	feedback cc.Feedback
}

func (w *wrapped) Update(f *cc.Feedback) cc.Decision {
	w.feedback = *f
	return w.update(w.Controller, &w.feedback)
}

// Over returns a scenario in which flows share a path.
func Over(path netpath.Path, duration time.Duration, flows ...Flow) Scenario {
	s := Scenario{Duration: duration, Links: []Link{path.Out, path.Back}}
	for _, f := range flows {
		f.Route, f.Return = []int{0}, []int{1}
		s.Flows = append(s.Flows, f)
	}
	return s
}
