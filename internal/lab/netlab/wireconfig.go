package netlab

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/netpath"
)

// WireConfig describes an emulated path between hosts A and B. The zero value
// is a perfect wire. Forward means from A to B.
//
// ARP and neighbour discovery cross at once and are lost only in an Outage, as
// if each host were talking to its own router.
type WireConfig struct {
	// Path, if not nil, takes the place of the fields from BitsPerSecond to
	// ReorderDelay, which are a shorthand for common paths. Its times count
	// from the first packet.
	Path *netpath.Path

	// BitsPerSecond is the rate of each direction. It counts the bytes of IP
	// packets, and no Ethernet framing. Zero means no limit.
	BitsPerSecond float64
	// RTT is the propagation delay, half of it each way.
	RTT time.Duration
	// Queue is the longest wait at the bottleneck. A packet that would wait
	// longer is dropped. Zero selects RTT, or 10 ms if that is more.
	Queue time.Duration
	// MarkAbove is the wait beyond which an ECN-capable packet is marked
	// Congestion Experienced. Zero marks none.
	MarkAbove time.Duration

	// Loss and ReverseLoss are the shares of packets, 0 to 1, lost at random
	// in each direction. They are lost after they have used the bottleneck.
	Loss, ReverseLoss float64
	// Reorder is the share of forward packets held back by ReorderDelay, for
	// which zero selects 1 ms.
	Reorder      float64
	ReorderDelay time.Duration
	// Duplicate is the share of forward packets that are delivered twice.
	Duplicate float64
	// CrossLoad is the share of the forward rate, 0 to 1, offered by other
	// traffic. Its packets are 1500 bytes, and arrive as a Poisson process or,
	// with CrossConstant, evenly.
	CrossLoad     float64
	CrossConstant bool
	// BlackHoleAbove silently drops IP packets of more bytes. Zero drops none.
	BlackHoleAbove int
	// Outage drops everything that enters the wire.
	Outage bool
	// Coalescing batches deliveries to B as its NIC would.
	Coalescing Coalescing

	// Precise spends a core on exact delivery times whenever a packet is due
	// within 2 ms. Otherwise the wire sleeps through gaps of over 40 µs, and
	// is as late as the kernel is in waking it.
	Precise bool

	// Counted, if not nil, chooses the UDP payloads that WireStats count. Other
	// packets meet the same path, and show only in Overruns.
	Counted func(payload []byte) bool

	// Seed fixes the random choices. MTU is the hosts', and defaults to 1500.
	// Wire.Update changes neither.
	Seed uint64
	MTU  int
}

// Coalescing models a NIC's receive interrupt moderation. The zero value is none.
type Coalescing struct {
	// Hold is ethtool's rx-usecs: the interrupt comes this long after the
	// first packet of a batch. Zero selects 1 ms with Frames above 1, and
	// 128 µs with Adaptive.
	Hold time.Duration
	// Frames is rx-frames: the interrupt comes early once this many packets
	// wait. Zero means no limit.
	Frames int
	// Adaptive makes Hold an upper bound. The hold doubles while packets
	// arrive closer together than Hold, and otherwise halves, down to Hold/16.
	Adaptive bool
}

func (c Coalescing) maxHold() time.Duration {
	switch {
	case c.Hold > 0:
		return c.Hold
	case c.Adaptive:
		return 128 * time.Microsecond
	case c.Frames > 1:
		return time.Millisecond
	}
	return 0
}

// Check reports the settings that are out of range.
func (c WireConfig) Check() error {
	path := c.path()
	switch err := path.Check(); {
	case err != nil:
		return fmt.Errorf("the wire: %w", err)
	case !(c.CrossLoad >= 0 && c.CrossLoad <= 1):
		return fmt.Errorf("the wire's cross traffic is %g%%, and must be 0 to 100%%", 100*c.CrossLoad)
	case !(c.Duplicate >= 0 && c.Duplicate <= 1):
		return errors.New("the share of packets that the wire duplicates must be 0 to 100%")
	case c.CrossLoad > 0 && path.Out.BitsPerSecond == 0:
		return errors.New("cross traffic needs a wire with a rate")
	case c.Coalescing.Frames < 0 || c.Coalescing.Hold < 0 || c.Coalescing.Hold > netpath.MaxDelay:
		return fmt.Errorf("the wire's coalescing needs a count of frames, and a hold of 0 to %v", netpath.MaxDelay)
	}
	return nil
}

// path spells out the shorthand.
func (c WireConfig) path() netpath.Path {
	back := netpath.Link{
		BitsPerSecond: c.BitsPerSecond, Delay: c.RTT / 2, Loss: c.ReverseLoss,
		QueueTime: cmp.Or(c.Queue, max(c.RTT, 10*time.Millisecond)), MarkAbove: c.MarkAbove,
	}
	p := netpath.Path{Out: back, Back: back}
	p.Out.Loss, p.Out.Reorder, p.Out.ReorderDelay = c.Loss, c.Reorder, cmp.Or(c.ReorderDelay, time.Millisecond)
	if c.Path != nil {
		p = *c.Path
	}
	for _, l := range []*netpath.Link{&p.Out, &p.Back} {
		l.MTU = cmp.Or(c.BlackHoleAbove, l.MTU)
		if c.Outage {
			l.Outages = []netpath.Span{{To: netpath.Never}}
		}
	}
	return p
}

// LateAfter is the lateness from which a delivery counts in LaneStats.Late.
const LateAfter = 200 * time.Microsecond

// WireStats are the totals of each direction.
type WireStats struct{ Forward, Reverse LaneStats }

// LaneStats count the packets of one direction, except ARP and neighbour
// discovery.
type LaneStats struct {
	// Entered and Delivered count packets, and the others their IP bytes.
	Entered, EnteredBytes, Delivered, DeliveredBytes uint64
	// Lost were dropped at random, QueueDrops by the queue or the policer, and
	// Blocked by an outage or the black hole.
	Lost, QueueDrops, Blocked uint64
	// Reordered were held back or swapped. Overtaken is how many were then delivered
	// after one that had entered later. Duplicated are second copies, and in Delivered.
	Marked, Reordered, Overtaken, Duplicated uint64
	// Queued is the sum of the waits at the bottleneck.
	Queued time.Duration

	// The rest are faults of the emulator, short of CPU or memory. A run with
	// many is not a run on the path that was asked for.

	// Overruns were dropped by the emulator itself.
	Overruns uint64
	// Late packets were delivered more than LateAfter behind time.
	Late uint64
	// Lateness is the sum over all deliveries, and MaxLateness the worst.
	Lateness, MaxLateness time.Duration
}
