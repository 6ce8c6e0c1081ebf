package gauge

import (
	"math"
	"time"

	"github.com/xdpudt/xdpudt/capacity"
)

// modePackets are enough to find a mode in.
const modePackets = 1 << 14

// gapsOf reads each stream as one train, since all of its packets met in the queue.
func gapsOf(streams []*stream) *capacity.Aware {
	var gaps capacity.Aware
	var number uint64
	for i, s := range streams {
		for _, a := range s.arrivals[max(len(s.arrivals)-modePackets/len(streams), 0):] {
			number++
			a.Number, a.Sent = number, time.Duration(i)*time.Hour
			gaps.Add(a)
		}
	}
	return &gaps
}

// sharp reports whether an estimate rests on many gaps that agree.
func sharp(e capacity.Estimate) bool {
	return e.Basis == capacity.FromMode && e.High < 1.1*e.Low && 4*e.Kept > e.Samples
}

// regular reports whether most gaps are like the one before, as they are on a link
// that serves at a rate, even one that changes, and not at random.
func regular(streams []*stream) bool {
	alike, all := 0, 0
	for _, s := range streams {
		unbatched := s.span() / float64(len(s.points)) / 4
		for i := 2; i < len(s.points); i++ {
			before, gap := s.points[i-1].at-s.points[i-2].at, s.points[i].at-s.points[i-1].at
			if all++; gap > unbatched && math.Abs(gap-before) < gap/20 {
				alike++
			}
		}
	}
	return 2*alike > all
}

// slotted reports whether even calm streams arrive on a grid that divides gap. Such
// slots make gaps that agree, though they are not the link's.
func (s *search) slotted(gap float64) bool {
	for parts := 1.0; parts <= 5; parts++ {
		step := gap / parts
		var on, off, moved int
		for _, c := range s.trulyCalm() {
			if 2*c.offered*gap > s.packetBits() {
				continue // its packets may have queued
			}
			for i := 1; i < len(c.points); i++ {
				from, to := c.points[i-1], c.points[i]
				switch {
				case to.sent == from.sent:
				case math.Abs(math.Remainder(to.at-from.at, step)) > step/10:
					off++
				default:
					if on++; math.Abs(to.delay()-from.delay()) > step/20 {
						moved++
					}
				}
			}
		}
		// Packets that kept their distance were sent on the grid by chance.
		if on > 4*off && 2*moved > on && s.jitter() > step/4 {
			return true
		}
	}
	return false
}
