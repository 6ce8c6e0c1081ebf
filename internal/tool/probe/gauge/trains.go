package gauge

import (
	"cmp"
	"slices"
	"time"

	"github.com/xdpudt/xdpudt/capacity"
	"github.com/xdpudt/xdpudt/cc"
)

const (
	// Trains have from shortestTrain to MaxBurst packets.
	shortestTrain = 3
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

	// A probe takes fewestSamples trains of full length, and up to mostSamples while
	// they have taken less than sampleTime and samplePackets.
	fewestSamples, mostSamples = 6, 24
	sampleTime, samplePackets  = 1500 * time.Millisecond, 1024
	// It ends regardless after so many packets, overflows or seconds.
	mostPackets, mostOverflows, trainsPatience = 5000, 4, 20 * time.Second

	// longestSendGap is the most between two packets of a train at the sender. What
	// leaves later is a retransmission, or has missed the train.
	longestSendGap = 2 * time.Millisecond
	// An overflow takes a train's end: its last packet, or half of its last endPackets.
	// It is told from random loss if it takes sureOverflow packets, or happens twice.
	endPackets, sureOverflow = 6, 3
)

// TrainPath is a connection as the receiver of trains sees it.
type TrainPath interface {
	Timeline
	// Train has the peer send so many full packets back to back. It returns their
	// arrivals, retransmissions included, once all have come.
	Train(packets int) ([]capacity.Arrival, error)
}

// Unpaced is the controller that lets each write of TrainPackets leave as one train.
// The rests between writes are the congestion control, and the window bounds what a
// path that stalls can be sent.
type Unpaced struct{ TrainPackets int }

// Name implements cc.Controller.
func (Unpaced) Name() string { return "probe" }

// Start implements cc.Controller.
func (u Unpaced) Start(cc.Path) cc.Decision { return u.Update(nil) }

// Update implements cc.Controller.
func (u Unpaced) Update(*cc.Feedback) cc.Decision {
	const windowTrains = 16
	return cc.Decision{Burst: MaxBurst, Window: float64(windowTrains * u.TrainPackets)}
}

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
	// overflowed is true if its end was lost, as to a full queue or a policer.
	overflowed bool
}

func newTrain(packets int, all []capacity.Arrival) train {
	t := train{packets: packets, arrivals: firstTries(all)}
	for i := 1; i < len(t.arrivals); i++ {
		gap := max(t.arrivals[i].At-t.arrivals[i-1].At, 0)
		t.gaps, t.lasts = append(t.gaps, gap), t.lasts+gap
	}
	for _, gap := range t.gaps {
		if t.isPause(gap) {
			t.pauses++
		}
	}
	var last uint64
	for _, a := range all {
		last = max(last, a.Number)
	}
	end, arrived, lastArrived := min(packets, endPackets), 0, false
	for _, a := range t.arrivals {
		if last-a.Number < uint64(end) {
			arrived, lastArrived = arrived+1, lastArrived || a.Number == last
		}
	}
	t.overflowed = t.lost() > 0 && (!lastArrived || 2*arrived <= end)
	return t
}

// firstTries leaves out the retransmissions, and keeps the order of arrival.
func firstTries(all []capacity.Arrival) []capacity.Arrival {
	bySent := slices.SortedFunc(slices.Values(all), func(a, b capacity.Arrival) int {
		return cmp.Or(cmp.Compare(a.Sent, b.Sent), cmp.Compare(a.Number, b.Number))
	})
	sentAt := map[uint64]time.Duration{}
	for i, a := range bySent {
		if i > 0 && (a.Number <= bySent[i-1].Number || a.Sent-bySent[i-1].Sent > longestSendGap) {
			break
		}
		sentAt[a.Number] = a.Sent
	}
	return slices.DeleteFunc(slices.Clone(all), func(a capacity.Arrival) bool {
		sent, ok := sentAt[a.Number]
		return !ok || sent != a.Sent
	})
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

// nextLength grows trains by half at most, so that one overshoots a queue or a
// bucket by little.
func (t train) nextLength() int {
	if t.overflowed {
		return len(t.arrivals) * 3 / 4
	}
	// room is how many more packets would fit the budget.
	room := int((queueBudget - t.lasts) / max(t.packetTime(), 1))
	switch {
	case !t.longEnough():
		return t.packets + max(min((t.packets+1)/2, room), 1)
	case t.pauses < min(fewestPauses, len(t.gaps)):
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
	if t.lasts < enoughTime || t.overflowed {
		return max(rest, refillRest+time.Duration(t.packets)*refillPerPacket)
	}
	return rest
}

// trainSearch is a probe by trains in progress.
type trainSearch struct {
	// samples are those of all that were as long as is useful, or as the path allows.
	all, samples []train
	// sampling is when the first of samples had arrived.
	sampling time.Duration
	// ceiling is the most packets that a train may have. Overflows lower it.
	ceiling, overflows int
}

// MeasureLightly probes a path and leaves its other traffic alone. It asks for one
// train at a time, so each train's delay and loss decide the next one's length.
// It fails only if Train does.
func MeasureLightly(path TrainPath) (Finding, error) {
	s := trainSearch{ceiling: MaxBurst}
	var fresh freshFilter
	for packets := shortestTrain; ; {
		arrivals, err := path.Train(packets)
		if err != nil {
			return Finding{}, err
		}
		t := newTrain(packets, fresh.keep(arrivals))
		packets = s.add(t, path.Elapsed())
		if s.done(path.Elapsed()) || path.Elapsed()+t.rest() > trainsPatience {
			return s.finding(), nil
		}
		path.Rest(t.rest())
	}
}

// add takes in a train, and returns the length of the next.
func (s *trainSearch) add(t train, now time.Duration) int {
	s.all = append(s.all, t)
	if t.longEnough() || t.packets >= s.ceiling {
		s.samples, s.sampling = append(s.samples, t), cmp.Or(s.sampling, now)
	}
	next := max(t.nextLength(), shortestTrain)
	if t.overflowed {
		s.overflows++
		if s.overflows > 1 || t.lost() >= sureOverflow {
			s.ceiling = min(s.ceiling, next)
		}
	}
	return min(next, s.ceiling)
}

func (s *trainSearch) done(now time.Duration) bool {
	if s.overflows >= mostOverflows || packetsOf(s.all) >= mostPackets {
		return true
	}
	return len(s.samples) >= fewestSamples &&
		(len(s.samples) >= mostSamples || now-s.sampling >= sampleTime || packetsOf(s.samples) >= samplePackets)
}

func packetsOf(trains []train) (packets int) {
	for _, t := range trains {
		packets += t.packets
	}
	return packets
}
