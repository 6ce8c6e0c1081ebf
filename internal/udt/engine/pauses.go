package engine

import "time"

const (
	// minPause is half of a time slice of Go's scheduler. A burst that leaves so late has met a pause.
	minPause = 5 * time.Millisecond
	// habitualPauses in a row are no hiccup. A row ends once bursts have left on time
	// for maxPunctual, or pauseMemory has passed.
	habitualPauses           = 3
	maxPunctual, pauseMemory = 40 * time.Millisecond, time.Second
	// afterPausePackets may then leave together. That is one of the longest bursts, and
	// carries 36 Mbit/s if the pauses last 20 ms. After a retransmission it is TCP's
	// initial window, a burst that every path has to bear.
	afterPausePackets, cautiousAfterPausePackets = 64, 10
)

// pauses notices a host that gets the CPU only now and then. The pacer would let
// one burst out each time, and the controller would take that for the path's rate.
type pauses struct {
	count    int           // in a row
	endedAt  time.Duration // of the last
	punctual time.Duration // for how long bursts have left on time since
	// lost is the time that the pacer could not make up, and no ACK has covered yet.
	lost time.Duration
}

func (p *pauses) habitual() bool { return p.count >= habitualPauses }

// observe takes a stretch in which only the clock held data back, and which
// ended so late. It reports whether habitual has changed.
func (p *pauses) observe(now, stretch, late time.Duration) bool {
	was := p.habitual()
	if late < minPause {
		// A slow sender sleeps through most of a stretch, which shows nothing of its host.
		p.punctual += min(stretch, minPause)
	}
	if p.punctual > maxPunctual || now-p.endedAt > pauseMemory+late {
		*p = pauses{}
	}
	if late >= minPause {
		p.count = min(p.count+1, habitualPauses)
		p.endedAt, p.punctual = now, 0
	}
	return p.habitual() != was
}

// lose records lateness beyond the pacer's slack, and returns how much of it is due to pauses.
func (p *pauses) lose(beyondSlack time.Duration) time.Duration {
	if !p.habitual() || beyondSlack < 0 {
		return 0
	}
	p.lost += beyondSlack
	return beyondSlack
}

// discount shortens the time that some bytes took to arrive by what the host lost
// while it sent them. paced is what they would take at the controller's rate.
func (p *pauses) discount(paced, sentOver, arrivedOver time.Duration) time.Duration {
	lost := min(p.lost, max(sentOver-paced, 0))
	p.lost -= lost
	return max(arrivedOver-lost, min(arrivedOver, paced))
}
