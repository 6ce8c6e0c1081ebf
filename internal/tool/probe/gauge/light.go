package gauge

import (
	"cmp"
	"math"
	"time"

	"github.com/xdpudt/xdpudt/capacity"
	"github.com/xdpudt/xdpudt/cc"
)

const (
	// Trains have from shortestTrain to MaxBurst packets.
	shortestTrain = 3

	// A probe takes fewestSamples trains of full length, and up to mostSamples while
	// they have taken less than sampleTime and samplePackets, or give no figure.
	fewestSamples, mostSamples = 6, 24
	sampleTime, samplePackets  = 1500 * time.Millisecond, 1024
	// Fewer will do if they have samplePauses, and have held a queue for sampleQueueTime.
	// One train can, if it overshoots a slow shaper's bucket.
	samplePauses, sampleQueueTime = 12, 100 * time.Millisecond
	// lossyRest is the least rest once trains have overflowed. A policer's bucket is
	// then empty, and other traffic needs it too.
	lossyRest = 300 * time.Millisecond
	// Rests are up to restDither longer, or trains would keep step with a radio's slots.
	restDither = 20 * time.Millisecond
	// A probe ends regardless after so many packets, cut trains or seconds.
	mostPackets, mostCuts, trainsPatience = 8192, 4, 20 * time.Second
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

// trainSearch is a probe by trains in progress.
type trainSearch struct {
	// samples are those of all that were as long as is useful, or as the path allows.
	all, samples []train
	// sampling is when the first of samples had arrived.
	sampling time.Duration
	// ceiling is the most packets that a train may have. Overflows lower it.
	ceiling int
	// cuts counts the cut trains that could have been shorter. suspect is the length
	// of the last, or zero once one as long has got through.
	cuts, suspect int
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
		rest := s.restAfter(t)
		if s.done(path.Elapsed()) || path.Elapsed()+rest > trainsPatience {
			return s.finding(), nil
		}
		path.Rest(rest)
	}
}

// add takes in a train, and returns the length of the next.
func (s *trainSearch) add(t train, now time.Duration) int {
	s.all = append(s.all, t)
	if t.longEnough() && !t.emptiedBucket() || t.packets >= s.ceiling {
		s.samples, s.sampling = append(s.samples, t), cmp.Or(s.sampling, now)
	}
	next := max(t.nextLength(), shortestTrain)
	switch {
	case t.cut:
		if t.overflowed || s.suspect > 0 {
			s.ceiling = min(s.ceiling, next)
		}
		if t.packets > shortestTrain {
			s.cuts++
		}
		s.suspect = t.packets
	case t.packets >= s.suspect:
		s.suspect = 0
	}
	return min(next, s.ceiling)
}

func (s *trainSearch) lossy() bool { return s.ceiling < MaxBurst }

func (s *trainSearch) restAfter(t train) time.Duration {
	// Multiples of the golden ratio spread evenly, however few are taken.
	_, dither := math.Modf(float64(len(s.all)) * math.Phi)
	rest := t.rest()
	if s.lossy() {
		rest = max(rest, lossyRest)
	}
	return rest + seconds(dither*restDither.Seconds())
}

// queuedEnough reports whether more samples would cost others more than they add.
func (s *trainSearch) queuedEnough() bool {
	pauses, queued := 0, time.Duration(0)
	for _, t := range s.samples {
		pauses, queued = pauses+t.pauses, queued+time.Duration(t.pauses)*t.packetTime()
	}
	return pauses >= samplePauses && queued >= sampleQueueTime
}

func (s *trainSearch) done(now time.Duration) bool {
	if s.cuts >= mostCuts || packetsOf(s.all) >= mostPackets {
		return true
	}
	if len(s.samples) >= mostSamples || s.queuedEnough() {
		return true
	}
	if len(s.samples) < fewestSamples || now-s.sampling < sampleTime && packetsOf(s.samples) < samplePackets {
		return false
	}
	// More trains help against these two, and not against slots or a bucket.
	basis := s.finding().Capacity.Basis
	return basis != capacity.TooFewSamples && basis != capacity.Scattered
}

func packetsOf(trains []train) (packets int) {
	for _, t := range trains {
		packets += t.packets
	}
	return packets
}
