package gauge

import (
	"cmp"
	"slices"
	"time"

	"github.com/xdpudt/xdpudt/capacity"
)

const (
	// A train shows the link once it has enoughPauses and lasts enoughTime, which is
	// eight of the longest usual coalescing timers.
	enoughPauses, enoughTime = 8, 2 * time.Millisecond
	// A train that lasts queueBudget delays other traffic as much. It grows only to
	// get fewestPauses, a packet at a time.
	queueBudget, fewestPauses = 10 * time.Millisecond, 3

	// The path rests for restFactor times what a train took of it, within these bounds.
	restFactor                = 19
	shortestRest, longestRest = 50 * time.Millisecond, time.Second
	// A train that did not show the link may have drawn on a token bucket of unknown
	// rate. It is followed by refillRest, and refillPerPacket for each of its packets.
	refillRest, refillPerPacket = 120 * time.Millisecond, 250 * time.Microsecond

	// longestSendGap is the most between two packets of a train at the sender. What
	// leaves later is a retransmission, or has missed the train.
	longestSendGap = 2 * time.Millisecond
	// A train is cut if it lacks its last packet, or half of its last endPackets.
	// Random loss seldom takes overflowPackets there.
	endPackets, overflowPackets = 6, 3
	// backOff shortens the train that follows a cut one.
	backOff = 0.75
)

// train is what arrived of one train at the first try.
type train struct {
	packets  int
	arrivals []capacity.Arrival
	gaps     []time.Duration
	// lasts is the time from the first arrival to the last.
	lasts time.Duration
	// pauses counts the gaps above half the mean. The others lie within a batch, or
	// within the burst that a token bucket let through.
	pauses int
	// head counts the first arrivals, which a token bucket may have let through early.
	head int
	// cut is true if its end came late: lost to a full queue or a policer, lost at
	// random, or held up at the sender. overflowed is true if it was surely lost.
	cut, overflowed bool
}

func newTrain(packets int, all []capacity.Arrival) train {
	arrivals, retransmitted := firstTries(all)
	t := train{packets: packets, arrivals: arrivals}
	for i := 1; i < len(t.arrivals); i++ {
		gap := max(t.arrivals[i].At-t.arrivals[i-1].At, 0)
		t.gaps, t.lasts = append(t.gaps, gap), t.lasts+gap
	}
	for _, gap := range t.gaps {
		if t.isPause(gap) {
			t.pauses++
		}
	}
	if burst, ok := t.burst(); ok {
		// The first pause is short by the tokens that were left.
		t.head, t.pauses = burst+1, min(t.pauses, len(t.gaps)-burst)
	}
	t.cut = t.lost() > 0 && t.lostEnd(all)
	t.overflowed = t.cut && retransmitted && t.lost() >= overflowPackets
	return t
}

// burst counts the short gaps before the train settles to the pace of its end. It
// fails for a train that does not settle, such as one that arrives in batches.
func (t train) burst() (gaps int, ok bool) {
	const steadyShare = 0.75
	if len(t.gaps) < 2 {
		return 0, false
	}
	end := slices.Sorted(slices.Values(t.gaps[max(len(t.gaps)-fewestPauses, 0):]))
	pace := end[len(end)/2]
	if !t.isPause(pace) {
		return 0, false
	}
	short := func(gap time.Duration) bool { return 2*gap < pace }
	for ; gaps < len(t.gaps); gaps++ {
		if rest := t.gaps[gaps:]; !short(rest[0]) && (len(rest) == 1 || !short(rest[1])) {
			steady := slices.DeleteFunc(slices.Clone(rest), short)
			// A batched train may end in long gaps too, but they are little of its time.
			return gaps, float64(len(steady)) >= steadyShare*float64(len(rest)) && t.timeOf(gaps) > t.lasts/2
		}
	}
	return 0, false
}

// timeOf is the time from an arrival to the last.
func (t train) timeOf(from int) time.Duration {
	return t.arrivals[len(t.gaps)].At - t.arrivals[from].At
}

// lostEnd takes all of the train's arrivals, retransmissions included.
func (t train) lostEnd(all []capacity.Arrival) bool {
	var last uint64
	for _, a := range all {
		last = max(last, a.Number)
	}
	end, arrived, lastArrived := min(t.packets, endPackets), 0, false
	for _, a := range t.arrivals {
		if last-a.Number < uint64(end) {
			arrived, lastArrived = arrived+1, lastArrived || a.Number == last
		}
	}
	return !lastArrived || 2*arrived <= end
}

// firstTries leaves out the retransmissions, and keeps the order of arrival. It
// also reports whether any packet left after one with a higher number.
func firstTries(all []capacity.Arrival) (first []capacity.Arrival, retransmitted bool) {
	byNumber := func(a, b capacity.Arrival) int { return cmp.Compare(a.Number, b.Number) }
	bySent := slices.SortedFunc(slices.Values(all), func(a, b capacity.Arrival) int {
		return cmp.Or(cmp.Compare(a.Sent, b.Sent), byNumber(a, b))
	})
	sentAt := map[uint64]time.Duration{}
	for i, a := range bySent {
		if i > 0 && (a.Number <= bySent[i-1].Number || a.Sent-bySent[i-1].Sent > longestSendGap) {
			break
		}
		sentAt[a.Number] = a.Sent
	}
	first = slices.DeleteFunc(slices.Clone(all), func(a capacity.Arrival) bool {
		sent, ok := sentAt[a.Number]
		return !ok || sent != a.Sent
	})
	return first, !slices.IsSortedFunc(bySent, byNumber)
}

func (t train) lost() int { return max(t.packets-len(t.arrivals), 0) }

func (t train) isPause(gap time.Duration) bool {
	return 2*gap*time.Duration(len(t.gaps)) > t.lasts
}

// packetTime is the link's time for a packet. Behind a token bucket only the train's
// end shows it.
func (t train) packetTime() time.Duration {
	n := len(t.gaps)
	if n == 0 {
		return 0
	}
	return max(t.lasts/time.Duration(n), slices.Min(t.gaps[n-min(max(t.pauses, 1), 2):]))
}

// longEnough reports whether a longer train would show no more, or delay others too much.
func (t train) longEnough() bool {
	return t.lasts >= queueBudget || t.lasts >= enoughTime && t.pauses >= enoughPauses
}

// fewPauses reports whether the train has too few pauses to time the link by.
func (t train) fewPauses() bool { return t.pauses < min(fewestPauses, len(t.gaps)) }

// emptiedBucket reports whether the train only just outlasted a token bucket, so
// that a packet or two more will show the rate.
func (t train) emptiedBucket() bool { return t.fewPauses() && t.isPause(t.gaps[len(t.gaps)-1]) }

// nextLength grows trains by half at most, so that one overshoots a queue or a
// bucket by little.
func (t train) nextLength() int {
	if t.cut {
		return int(backOff * float64(len(t.arrivals)))
	}
	// room is how many more packets would fit the budget.
	room := int((queueBudget - t.lasts) / max(t.packetTime(), 1))
	switch {
	case !t.longEnough():
		return t.packets + max(min((t.packets+1)/2, room), 1)
	case t.fewPauses():
		return t.packets + 1
	default:
		return t.packets - min(max(-room, 0), max(t.pauses-fewestPauses, 0))
	}
}

// rest is how long the path is left alone after the train.
func (t train) rest() time.Duration {
	took := time.Duration(t.packets) * t.packetTime()
	// Even on the slowest link, a bucket gets back more than the train took.
	rest := max(min(restFactor*took, longestRest), min(2*took, trainsPatience), shortestRest)
	if t.lasts < enoughTime || t.cut {
		return max(rest, refillRest+time.Duration(t.packets)*refillPerPacket)
	}
	return rest
}
