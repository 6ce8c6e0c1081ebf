package gauge

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/xdpudt/xdpudt/capacity"
)

// point is a packet of a stream. Times are in seconds, each on its own host's clock.
type point struct {
	sent, at float64
	// bits have arrived up to and including this packet.
	bits float64
}

// delay is the time on the way, plus the clocks' difference.
func (p point) delay() float64 { return p.at - p.sent }

// stream is the part of a Delivery that was sent at the order's rate.
type stream struct {
	Order
	arrivals []capacity.Arrival
	points   []point
	// asked is the order's rate, and offered what the sender managed.
	asked, offered float64
	// Of the numbers from the first arrival's to the last's, some did not come at
	// the first try. losses has for each the time by which it had left.
	numbers int
	losses  []float64
	// hold is the usual time from one batch of arrivals to the next: half of the
	// stream's time lies in gaps so long.
	hold float64
}

func newStream(o Order, d Delivery, packetBytes int) *stream {
	s := &stream{Order: o, asked: 8 * float64(o.Packets*packetBytes) / o.Length.Seconds()}
	s.offered = s.asked * float64(min(d.Sent, o.Packets)) / float64(o.Packets)
	s.keepOnTime(d.Arrivals)
	if len(s.arrivals) < 2 {
		return s
	}
	bits, gaps := 0.0, make([]float64, 0, len(s.arrivals))
	for i, a := range s.arrivals {
		bits += 8 * float64(a.Bytes)
		s.points = append(s.points, point{a.Sent.Seconds(), a.At.Seconds(), bits})
		if i > 0 {
			gaps = append(gaps, (a.At - s.arrivals[i-1].At).Seconds())
		}
	}
	slices.Sort(gaps)
	for left := s.span() / 2; left > 0 && len(gaps) > 0; gaps = gaps[1:] {
		s.hold, left = gaps[0], left-gaps[0]
	}
	if sending := s.points[len(s.points)-1].sent - s.points[0].sent; s.span() < sending/2 {
		s.hold = sending // one batch held it all
	}
	return s
}

// keepOnTime leaves out the repairs that left after the order's time, and counts
// the loss in the rest.
func (s *stream) keepOnTime(all []capacity.Arrival) {
	if len(all) == 0 {
		return
	}
	bySent := slices.Clone(all)
	slices.SortFunc(bySent, func(a, b capacity.Arrival) int {
		return cmp.Or(cmp.Compare(a.Sent, b.Sent), cmp.Compare(a.Number, b.Number))
	})
	first, last := bySent[0], bySent[0]
	end := first.Sent + s.window()
	for _, a := range bySent {
		if a.Number > last.Number && a.Sent < end {
			for range min(a.Number-last.Number-1, uint64(s.Packets-len(s.losses))) {
				s.losses = append(s.losses, a.Sent.Seconds())
			}
			last = a
		}
	}
	s.numbers = int(min(last.Number-first.Number+1, uint64(s.Packets)))
	s.arrivals = slices.DeleteFunc(slices.Clone(all), func(a capacity.Arrival) bool { return a.Sent > max(last.Sent, first.Sent+s.Length*9/10) })
	slices.SortStableFunc(s.arrivals, func(a, b capacity.Arrival) int { return cmp.Compare(a.At, b.At) })
	if sending := (last.Sent - first.Sent) * time.Duration(s.Packets) / time.Duration(max(s.numbers, 1)); sending > s.Length && len(s.losses) == 0 {
		// The count is no finer than a SYN.
		s.offered = min(s.offered, s.asked*float64(s.Length)/float64(sending))
	}
}

// behind reports whether the sender fell well short of the order.
func (s *stream) behind() bool { return s.offered < 0.8*s.asked }

// span is the time from the first arrival to the last.
func (s *stream) span() float64 {
	if len(s.points) == 0 {
		return 0
	}
	return s.points[len(s.points)-1].at - s.points[0].at
}

// out is roughly the rate at which the stream came out.
func (s *stream) out() float64 {
	if len(s.points) == 0 {
		return 0
	}
	return s.points[len(s.points)-1].bits / max(s.span()*(1+1/float64(len(s.points)-1)), s.Length.Seconds())
}

// piece is a stretch of a stream's arrivals.
type piece struct {
	seconds, bits float64
	packets       int
}

func (p piece) rate() float64 { return p.bits / p.seconds }

const (
	maxPieces = 8
	// minZone is the fewest packets among which the end of a piece is sought.
	minZone = 4
)

// pieces cuts the stream where packets were on time. Batches and stalls only ever
// make a packet late, so in any zone that outlasts a batch, the packet that is
// earliest against the stream's own pace has not been held.
func (s *stream) pieces() []piece {
	points := s.points
	if len(points) < 3 {
		return nil
	}
	zones := min(2*maxPieces+1, max(len(points)/minZone, 3), int(s.span()/max(s.hold, 1e-9)/1.3))
	if zones -= 1 - zones%2; zones < 3 {
		return nil
	}
	pace := s.span() / (points[len(points)-1].bits - points[0].bits) // seconds per bit
	var pieces []piece
	for range 2 {
		pieces = pieces[:0]
		from := -1
		for zone := 0; zone < zones; zone += 2 {
			to := zone * len(points) / zones
			for i := to; i < (zone+1)*len(points)/zones; i++ {
				if points[i].at-points[to].at < pace*(points[i].bits-points[to].bits) {
					to = i
				}
			}
			if from >= 0 && points[to].at > points[from].at {
				pieces = append(pieces, piece{points[to].at - points[from].at, points[to].bits - points[from].bits, to - from})
			}
			from = to
		}
		if len(pieces) == 0 {
			return nil
		}
		pace = 1 / typical(pieces).rate()
	}
	return pieces
}

// rate is that of the stream's typical pieces, or out if it has none.
func (s *stream) rate() float64 {
	if pieces := s.pieces(); pieces != nil {
		return typical(pieces).rate()
	}
	return s.out()
}

// typical joins the middle half of the pieces by rate. Of the others, some have
// an outage or a pause of the sender in them, and some a bucket's worth of burst.
func typical(pieces []piece) (all piece) {
	byRate := slices.SortedFunc(slices.Values(pieces), func(a, b piece) int { return cmp.Compare(a.rate(), b.rate()) })
	trim := (len(byRate) + 1) / 4
	for _, p := range byRate[trim : len(byRate)-trim] {
		all = piece{all.seconds + p.seconds, all.bits + p.bits, all.packets + p.packets}
	}
	return all
}

// jitter is how far the delay varies in a stream that made no queue. The quartiles
// give the whole width of an even spread, and leave out a stall or a stray packet.
func (s *stream) jitter() float64 {
	var delays []float64
	for i, p := range s.points {
		if i == 0 || p.sent != s.points[i-1].sent { // the rest of a burst queues behind its head
			delays = append(delays, p.delay())
		}
	}
	slices.Sort(delays)
	return 2 * (quantile(delays, 0.75) - quantile(delays, 0.25))
}

// batchTime is hold if the stream came in batches, and otherwise zero.
func (s *stream) batchTime() float64 {
	if s.hold*float64(len(s.points)) < 2*s.span() {
		return 0
	}
	return s.hold
}

// quantile takes sorted values, and gives zero for none.
func quantile(values []float64, q float64) float64 {
	if len(values) == 0 {
		return 0
	}
	return values[int(math.Round(q*float64(len(values)-1)))]
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }
