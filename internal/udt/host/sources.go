package host

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
	"time"
)

// Sources divides one receive buffer among the sources that send bursts to it.
// Each sets one of 64 bits by its hash, so the count is about right for a few and
// never above 64.
//
// The zero Sources is ready. It is not safe for concurrent use.
type Sources struct {
	current, previous uint64 // the bits of this period and of the last
	since             time.Duration
}

// Count records that a burst has arrived. Bursts that are sent under one Credit
// must be counted under one name, and those of different Credits under different ones.
func (s *Sources) Count(now time.Duration, from netip.AddrPort) {
	if age := now - s.since; age >= 2*countPeriod {
		*s = Sources{since: now}
	} else if age >= countPeriod {
		*s = Sources{previous: s.current, since: now}
	}
	const goldenRatio, indexBits = 0x9e3779b97f4a7c15, 6 // Fibonacci hashing
	ip := from.Addr().As16()
	key := binary.BigEndian.Uint64(ip[:]) ^ binary.BigEndian.Uint64(ip[8:])
	s.current |= 1 << ((key*goldenRatio + uint64(from.Port())) * goldenRatio >> (64 - indexBits))
}

// Share returns one source's part of the buffer, which is the value for Quota.
func (s *Sources) Share(bufferBytes int) int {
	return bufferBytes / max(bits.OnesCount64(s.current|s.previous), 1)
}
