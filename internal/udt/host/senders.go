package host

import (
	"time"

	"github.com/xdpudt/xdpudt/pacing"
)

const (
	// countPeriod is the time over which senders and sources are counted.
	countPeriod = 100 * time.Millisecond
	// activePackets in one period make a connection an active sender. Keep-alives do not.
	activePackets = 4
	// sendersPerPacket active senders lengthen the bursts by one packet.
	sendersPerPacket = 4
)

// Senders sizes the bursts of a loop's active senders. When there are many, each
// is slow and would send one packet at a time, so that every packet paid for a
// timer, cache misses, an ACK and a reader's wake-up. Instead each sends the
// burst that one sender would use for their total rate.
//
// The zero Senders is ready. It is not safe for concurrent use.
type Senders struct {
	burstPackets int // from the last period

	period          uint32
	since           time.Duration
	active, packets int
}

// Sender is what Senders keeps for one connection. The zero Sender is ready.
type Sender struct {
	period  uint32
	packets int
}

// Count records that a connection has just sent so many packets, which may be none.
func (all *Senders) Count(now time.Duration, s *Sender, packets int) {
	if length := now - all.since; length >= countPeriod {
		burst := min(all.active/sendersPerPacket, pacing.Burst(float64(all.packets)/length.Seconds()))
		*all = Senders{burstPackets: burst, period: all.period + 1, since: now}
	}
	if s.period != all.period {
		*s = Sender{period: all.period}
	}
	if s.packets < activePackets && s.packets+packets >= activePackets {
		all.active++
	}
	s.packets += packets
	all.packets += packets
}

// MinBurstPackets returns the value for Quota. It is zero while few are active.
func (all *Senders) MinBurstPackets() int { return all.burstPackets }
