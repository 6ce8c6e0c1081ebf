package engine

import (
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
	on atomic.Bool

	mu             sync.Mutex
	pacer          pacing.Pacer
	bytesPerSecond float64
}

// SetRate sets the cap. Zero lifts it. Each connection should then Rebook.
func (s *SharedCap) SetRate(now time.Duration, bytesPerSecond float64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pacer = pacing.Pacer{Slack: sharedSlack}
	s.pacer.SetRate(now, bytesPerSecond)
	s.bytesPerSecond = bytesPerSecond
	s.on.Store(bytesPerSecond > 0)
}

func (s *SharedCap) active() bool { return s != nil && s.on.Load() }

// book grants up to one burst of the bytes wanted, to be sent from a given time.
func (s *SharedCap) book(now time.Duration, wantBytes, payloadBytes int) (bytes int, from time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	bytes = min(wantBytes, payloadBytes*pacing.Burst(s.bytesPerSecond/float64(payloadBytes)))
	from = max(now, s.pacer.Next())
	s.pacer.Charge(from, bytes)
	return bytes, from
}

// Rebook gives up the connection's turn at a shared cap whose rate has changed.
func (c *Conn) Rebook() { c.sender.bookedBytes, c.sender.bookedAt = 0, 0 }
