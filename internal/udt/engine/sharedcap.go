package engine

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt/pacing"
)

// sharedSlack is small because a cap on many senders cannot tell a pause from
// lateness, and must not make up for a pause.
const sharedSlack = 10 * time.Millisecond

// SharedCap limits the payload rate of several connections together. They
// book turns, so each is served in order and none polls. It is safe for
// concurrent use, and its zero value limits nothing.
type SharedCap struct {
	rateBits atomic.Uint64 // of bytes per second, as a float64

	mu    sync.Mutex
	pacer pacing.Pacer
}

// SetRate sets the cap. Zero lifts it. Each connection should then Rebook.
func (s *SharedCap) SetRate(now time.Duration, bytesPerSecond float64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pacer = pacing.Pacer{Slack: sharedSlack}
	s.pacer.SetRate(now, bytesPerSecond)
	s.rateBits.Store(math.Float64bits(bytesPerSecond))
}

// rate returns the cap in bytes per second, or zero.
func (s *SharedCap) rate() float64 {
	if s == nil {
		return 0
	}
	return math.Float64frombits(s.rateBits.Load())
}

func (s *SharedCap) active() bool { return s.rate() > 0 }

// book grants up to one burst of the bytes wanted, to be sent from a given time.
func (s *SharedCap) book(now time.Duration, wantBytes, payloadBytes int) (bytes int, from time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	bytes = min(wantBytes, payloadBytes*pacing.Burst(s.rate()/float64(payloadBytes)))
	from = max(now, s.pacer.Next())
	s.pacer.Charge(from, bytes)
	return bytes, from
}

// Rebook gives up the connection's turn at a shared cap whose rate has changed.
func (c *Conn) Rebook() { c.sender.bookedBytes, c.sender.bookedAt = 0, 0 }
