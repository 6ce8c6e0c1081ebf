package capacity

import "time"

const (
	// idleGap is longer than any usual coalescing timer.
	idleGap = time.Millisecond
	// The first reading comes early, because a plain UDT sender that meets
	// loss before it has one falls to 16 packets a second.
	firstRateGaps, rateGaps = 7, 15
)

// rateMeter measures the arrival rate as bytes over time. UDT's median filter
// would give the CPU's speed under coalescing. What that filter is for, leaving
// out the sender's pauses, is done here with the sender's own stamps.
type rateMeter struct {
	busy, idle tally
	longest    time.Duration // of the idle gaps
	last       float64       // bit/s
}

type tally struct {
	gaps, bytes int64
	time        time.Duration
}

func (m *rateMeter) add(gap, sendGap time.Duration, bytes int) {
	t := &m.busy
	if gap > idleGap && sendGap > gap/2 {
		t = &m.idle
		m.longest = max(m.longest, gap)
	}
	t.gaps++
	t.bytes += int64(bytes)
	t.time += max(gap, 0)
}

func (m *rateMeter) read() float64 {
	gaps := m.busy.gaps + m.idle.gaps
	if gaps < firstRateGaps || gaps < rateGaps && m.last > 0 {
		return m.last
	}
	bytes, span := m.busy.bytes, m.busy.time
	// Frequent pauses are a slow sender's pacing, and count. So do any, if a
	// whole batch had one stamp and there is no other time to go by.
	if m.idle.gaps > 1 && 8*m.idle.gaps > gaps || span == 0 {
		bytes, span = bytes+m.idle.bytes, span+m.idle.time
		if rest := m.idle.time - m.longest; m.idle.gaps > 1 {
			if usual := rest / time.Duration(m.idle.gaps-1); m.longest > 8*usual {
				span -= m.longest - usual
			}
		}
	}
	if span > 0 {
		*m = rateMeter{last: 8 * float64(bytes) / span.Seconds()}
	}
	return m.last
}
