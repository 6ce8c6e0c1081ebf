package engine

import "time"

// Some hosts spoil every packet that the driver hands them as one of a batch, as
// NAT does to GSO on a device without checksum offload. A packet that keeps
// getting lost is the only sign of that, so packets then go singly for a while.
// Each time that the next batches fail at once, the while is much longer.

const (
	// unlikelyResends of one packet are more than chance explains.
	unlikelyResends = 3
	// trialPackets that get through in batches show that batches work.
	trialPackets = 128
	// singleGrowth multiplies the packets that go singly after a failed trial.
	singleGrowth = 32
)

type batching struct {
	singlyUntil uint64 // packets go singly until those before this are acknowledged
	trialFrom   uint64 // first packet that may have left in a batch since
	span        uint64 // new packets that go singly this time
	wasSingly   bool
}

// Singly reports whether the next Transmit's packets must not be batched.
func (c *Conn) Singly(now time.Duration) bool {
	b, s := &c.batching, &c.sender
	if s.acked >= b.singlyUntil && c.stuck(now) {
		if s.acked >= b.trialFrom && s.acked < b.trialFrom+trialPackets {
			b.span = singleGrowth * max(b.span, singleGrowth)
		} else {
			b.span = 0
		}
		b.singlyUntil = s.next + b.span
	}
	singly := s.acked < b.singlyUntil
	if singly || b.wasSingly {
		b.trialFrom = s.next
	}
	b.wasSingly = singly
	return singly
}

// stuck reports whether the oldest packet keeps getting lost. Behind a long queue
// of repairs it is seldom resent, and only the time shows that.
func (c *Conn) stuck(now time.Duration) bool {
	s := &c.sender
	return s.acked < s.next && (s.record(s.acked).resends >= unlikelyResends ||
		now-c.recovery.stuckSince > minTimeout+unlikelyResends*c.hostRTT.bound())
}
