package engine

import "time"

// Some hosts spoil every packet that the driver hands them as one of a batch, as
// NAT does to GSO on a device without checksum offload. Heavy loss is the only
// sign of that, so packets then go singly for a while. If the loss soon returns
// with the batches, the next while is much longer.

const (
	// Up to slowPackets in a sample it costs little to go singly. Few of them are
	// in batches, so a smaller loss counts: the probe pairs alone are an eighth.
	slowPackets = 4096
	// soonSamples after batches resume, heavy loss is always blamed on them.
	soonSamples = 8
	// singleGrowth multiplies the time that packets go singly then.
	singleGrowth = 8
)

type batching struct {
	// The counts are those at sampledAt.
	sampledAt    time.Duration
	sent, resent uint64
	// Packets last went singly for so long, or do so now.
	singlyFor, singlyUntil time.Duration
}

// Singly reports whether the next Transmit's packets must not be batched.
func (c *Conn) Singly(now time.Duration) bool {
	b, t := &c.batching, &c.traffic
	trips := 2 * c.hostRTT.bound()
	sample := minTimeout + trips
	sent, resent := t.PacketsSent-b.sent, t.PacketsResent-b.resent
	heavy := resent > sent/2 || resent > sent/10 && sent <= slowPackets
	ended := now-b.sampledAt >= sample
	if now >= b.singlyUntil && heavy && (ended || now-b.sampledAt >= trips && c.stuck()) {
		if now-b.singlyUntil > max(b.singlyFor, soonSamples*sample) {
			b.singlyFor = 0
		}
		b.singlyFor = max(singleGrowth*b.singlyFor, sample)
		b.singlyUntil = now + b.singlyFor
	}
	singly := now < b.singlyUntil
	if singly || ended {
		b.sampledAt, b.sent, b.resent = now, t.PacketsSent, t.PacketsResent
	}
	return singly
}

// stuck cuts a sample short, before the controller has given the path up.
func (c *Conn) stuck() bool {
	const unlikelyResends = 2
	s := &c.sender
	return s.acked < s.next && s.record(s.acked).resends >= unlikelyResends
}
