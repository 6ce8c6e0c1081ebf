package engine

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt/pacing"
)

const (
	// capSlack lets a capped rate hold its average through scheduling stalls.
	capSlack = 100 * time.Millisecond
	// capBurstTime of a capped rate may leave together, so that few wake-ups carry it.
	capBurstTime = time.Millisecond
	// sharedSlack is small because a cap on many senders cannot tell idleness from
	// lateness, and must not make up for idleness.
	sharedSlack = 10 * time.Millisecond
)

// rateCaps holds new payload to Config.MaxBytesPerSecond and Config.SharedCap.
type rateCaps struct {
	*path
	pacer pacing.Pacer // of the connection's own cap
	// bookedBytes of the shared cap are ours from bookedAt. A packet may overdraw them.
	bookedBytes int
	bookedAt    time.Duration
}

func (k *rateCaps) active() bool        { return k.cfg.MaxBytesPerSecond > 0 || k.cfg.SharedCap.rate() > 0 }
func (k *rateCaps) next() time.Duration { return max(k.pacer.Next(), k.bookedAt) }
func (k *rateCaps) unbook()             { k.bookedBytes, k.bookedAt = 0, 0 }

// behind reports whether the caps would allow another burst already.
func (k *rateCaps) behind(now time.Duration) bool {
	return !k.active() || k.pacer.Behind(now) && k.bookedAt <= now
}

// allow returns how many of n new packets may leave together now.
func (k *rateCaps) allow(now time.Duration, n, unsentBytes int, shortBursts bool) int {
	switch packetsPerSecond := k.cfg.MaxBytesPerSecond / float64(k.payloadBytes); {
	case packetsPerSecond <= 0:
		n = min(n, maxBurst)
	case shortBursts:
		n = min(n, pacing.Burst(packetsPerSecond))
	default:
		n = min(n, int(min(max(packetsPerSecond*capBurstTime.Seconds(), 1), lightAckPackets)))
	}
	if k.cfg.SharedCap.rate() <= 0 {
		k.unbook()
		return n
	}
	if k.bookedBytes <= 0 {
		bytes, from := k.cfg.SharedCap.book(now, unsentBytes-k.bookedBytes, k.payloadBytes)
		k.bookedBytes, k.bookedAt = k.bookedBytes+bytes, from
	}
	if k.bookedAt > now {
		return 0
	}
	return min(n, (k.bookedBytes+k.payloadBytes-1)/k.payloadBytes)
}

func (k *rateCaps) charge(now time.Duration, bytes int) {
	k.pacer.Charge(now, bytes)
	k.bookedBytes -= bytes
}

// timeFor returns what so much payload takes under the lower cap, if there is one.
func (k *rateCaps) timeFor(bytes int) (longest time.Duration) {
	for _, bytesPerSecond := range [...]float64{k.cfg.MaxBytesPerSecond, k.cfg.SharedCap.rate()} {
		if bytesPerSecond > 0 {
			longest = max(longest, time.Duration(min(float64(bytes)/bytesPerSecond*float64(time.Second), float64(Never/2))))
		}
	}
	return longest
}

// SharedCap limits the payload rate of several connections together. They book
// their bursts ahead, so each is served in order and none polls. It is safe for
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

// book grants up to one burst of the bytes wanted, to be sent from a given time.
func (s *SharedCap) book(now time.Duration, wantBytes, payloadBytes int) (bytes int, from time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	bytes = min(wantBytes, payloadBytes*pacing.Burst(s.rate()/float64(payloadBytes)))
	from = max(now, s.pacer.Next())
	s.pacer.Charge(from, bytes)
	return bytes, from
}
