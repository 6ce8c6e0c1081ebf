package loop

import (
	"time"

	"github.com/xdpudt/xdpudt/pacing"
)

const (
	// censusEvery is how often the senders are counted.
	censusEvery = 100 * time.Millisecond
	// senderPackets in that time make a task a sender. Keep-alives do not.
	senderPackets = 4
	// sendersPerPacket lengthen the bursts by one packet.
	sendersPerPacket = 4
)

// crowd sizes the bursts of many senders. Each is slow and would send a packet
// at a time, so that every packet paid for a timer, a cold connection, an
// acknowledgement and a reader's wake-up. Instead they take turns at the burst
// that one sender would use for their total rate.
type crowd struct {
	burst int

	census           uint32
	since            time.Duration
	senders, packets int
}

// tally is a task's part in a census.
type tally struct {
	census  uint32
	packets int
}

func (c *crowd) note(now time.Duration, t *tally, packets int) {
	if length := now - c.since; length >= censusEvery {
		c.burst = min(c.senders/sendersPerPacket, pacing.Burst(float64(c.packets)/length.Seconds()))
		c.census, c.since, c.senders, c.packets = c.census+1, now, 0, 0
	}
	if t.census != c.census {
		*t = tally{census: c.census}
	}
	if t.packets < senderPackets && t.packets+packets >= senderPackets {
		c.senders++
	}
	t.packets += packets
	c.packets += packets
}

// CrowdBurst returns the least burst, in packets, that is worth a turn among
// the loop's present senders. It is for a task that is taking its turn.
func (p *Port) CrowdBurst() int { return p.loop.crowd.burst }

// Tasks returns how many have a time on the loop. It is for one that is taking its turn.
func (p *Port) Tasks() int { return len(p.loop.tasks.light) + len(p.loop.tasks.heavy) }
