package probe

import (
	"cmp"
	"slices"
	"time"

	"github.com/xdpudt/xdpudt"
)

const (
	// A train must last trainTime, twelve of the longest usual coalescing
	// timers. It must also have minPauses gaps that the link made, which it
	// lacks if a token bucket let most of it through at once.
	trainTime = 3 * time.Millisecond
	minPauses = 10
	// Trains are a multiple of trainStep packets, so each has UDT's pairs in it.
	trainStep                = 16
	pilotTrains, pilotRounds = 3, 5
	minTrains, maxTrains     = 4, 24
	minPeriod                = 25 * time.Millisecond
	measureTime              = 2 * time.Second
)

// shape is how a train arrived.
type shape struct {
	packets, pauses, missed int
	lasts                   time.Duration
}

// Trains has the peer send a study's trains, and returns their arrivals. They start
// short and grow until they show the link, or overflow a queue. They are longer and
// more than a probe's, since a study wants many samples and has the link to itself.
func (r *Receiver) Trains() ([]xdpudt.Arrival, error) {
	packets, lasts := trainStep, time.Duration(0)
	for range pilotRounds {
		s, err := r.pilot(packets)
		if err != nil {
			return nil, err
		}
		packets = s.nextLength()
		lasts = s.lasts * time.Duration(packets) / time.Duration(s.packets)
		if packets <= s.packets || packets < 2*s.packets && s.pauses >= minPauses {
			break
		}
	}
	period := max(minPeriod, lasts+restAfter(lasts))
	return r.fetch(min(max(int(measureTime/period), minTrains), maxTrains), packets, period)
}

// restAfter keeps the path busy a fifth of the time, unless it is very slow.
func restAfter(lasts time.Duration) time.Duration { return min(4*lasts, 200*time.Millisecond) }

// pilot sends trains one at a time, and returns the one of median duration.
func (r *Receiver) pilot(packets int) (shape, error) {
	var all []shape
	for range pilotTrains {
		missed := r.conn.Stats().PacketsMissed
		arrivals, err := r.fetch(1, packets, 0)
		if err != nil {
			return shape{}, err
		}
		s := shapeOf(arrivals, packets)
		s.missed = int(r.conn.Stats().PacketsMissed - missed)
		all = append(all, s)
		time.Sleep(restAfter(s.lasts))
	}
	slices.SortFunc(all, func(a, b shape) int { return cmp.Compare(a.lasts, b.lasts) })
	return all[pilotTrains/2], nil
}

// shapeOf looks at what arrived before the first repair.
func shapeOf(arrivals []xdpudt.Arrival, packets int) shape {
	s := shape{packets: packets}
	var gaps []time.Duration
	for i := 1; i < len(arrivals) && arrivals[i].Number > arrivals[i-1].Number; i++ {
		gap := min(max(arrivals[i].At-arrivals[i-1].At, 0), time.Second)
		gaps, s.lasts = append(gaps, gap), s.lasts+gap
	}
	for _, gap := range gaps {
		if 2*gap*time.Duration(len(gaps)) > s.lasts {
			s.pauses++
		}
	}
	return s
}

func (s shape) nextLength() int {
	want := s.packets * int(min(16*trainTime/max(s.lasts, 1), 64)) / 16
	switch {
	case 4*s.missed > s.packets:
		want = s.packets * 3 / 4
	case s.pauses < minPauses:
		want = max(want, 2*s.packets)
	default:
		want = max(want, s.packets)
	}
	return min(max((want+trainStep/2)/trainStep*trainStep, trainStep), maxTrainPackets)
}
