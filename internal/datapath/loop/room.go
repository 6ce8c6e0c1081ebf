package loop

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
	"time"
)

// sources counts the hosts that send bursts to a link, by a bit for each one's
// hash. That is exact for a few, and never over 64.
type sources struct {
	now, before uint64 // in this census and the last
	since       time.Duration
}

func (s *sources) note(now time.Duration, addr netip.Addr) {
	if now-s.since >= censusEvery {
		s.before, s.now, s.since = s.now, 0, now
	}
	const goldenRatio = 0x9e3779b97f4a7c15
	ip := addr.As16()
	s.now |= 1 << ((binary.BigEndian.Uint64(ip[:]) ^ binary.BigEndian.Uint64(ip[8:])) * goldenRatio >> 58)
}

// RoomBytes returns one sending host's share of the link's receive buffer. It is for a Handler.
func (p *Port) RoomBytes() int {
	return p.roomBytes / max(bits.OnesCount64(p.sources.now|p.sources.before), 1)
}
