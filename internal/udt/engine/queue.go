package engine

import (
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/buffer"
)

// slowQueueTime is how far the writer may run ahead on a slow line. What it has
// written by a deadline has then left soon after.
const slowQueueTime = 250 * time.Millisecond

// queueLimit is how many bytes may wait unsent. It is below minQueueBytes only
// on a slow line, in a crowd, or before the line's rate is known.
func (c *Conn) queueLimit() int {
	s, d := &c.sender, &c.control.decision
	burst := min(c.control.burst, roomIn(d.Window, 0)) * s.payloadBytes
	bytesPerSecond := d.Rate * float64(s.payloadBytes)
	ahead := bytesPerSecond * slowQueueTime.Seconds()
	switch {
	case c.cfg.MaxBytesPerSecond > 0:
		// The application chose the rate, and may count on Write not to wait for it.
	case bytesPerSecond == 0 && s.acked == 0:
		return burst
	case bytesPerSecond > 0 && ahead < minQueueBytes:
		return max(int(ahead), 2*burst)
	case c.claim.crowded:
		// One page, of which lendable adds the last packet. Others' turns would be short otherwise.
		return (buffer.MaxPageBytes/s.payloadBytes - 1) * s.payloadBytes
	}
	return max(s.queueBytes, 2*burst)
}

// lendable is the most that a writer may add at once. A fast one may overfill
// the queue by a page, which saves it calls.
func (c *Conn) lendable() int {
	if c.queueLimit() < minQueueBytes {
		return min(c.writeRoom()+c.sender.payloadBytes, c.bufferRoom())
	}
	return c.bufferRoom()
}

// UnsentPackets returns how many full ones wait.
func (c *Conn) UnsentPackets() int { return c.sender.unsentBytes() / c.sender.payloadBytes }

// Paced reports whether only the clock holds the next data back.
func (c *Conn) Paced() bool { return c.sender.limit == LimitPacing || c.sender.limit == LimitRateCap }

// PacedTime returns how long the pacer and the rate caps need for the unsent bytes.
func (c *Conn) PacedTime() time.Duration {
	bytes := c.sender.unsentBytes()
	paced := c.pacedTime(bytes)
	for _, bytesPerSecond := range [...]float64{c.cfg.MaxBytesPerSecond, c.cfg.SharedCap.rate()} {
		if bytesPerSecond > 0 {
			paced = max(paced, time.Duration(min(float64(bytes)/bytesPerSecond*float64(time.Second), float64(Never/2))))
		}
	}
	return paced
}
