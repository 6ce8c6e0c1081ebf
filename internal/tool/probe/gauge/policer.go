package gauge

import (
	"cmp"
	"math"
	"slices"
	"time"

	"gonum.org/v1/gonum/stat"
)

const (
	// refillTime fills a bucket that holds up to so long of its rate.
	refillTime = time.Second
	// longestDrain bounds a stream that is to empty a bucket.
	longestDrain = 4 * time.Second
	// distinct is how much faster than a policer the link must be to tell the two apart.
	distinct = 1.12
	// So many signs of a policer are followed up, each with so many streams.
	maxInquiries, maxTries = 3, 6
	// tailShare is the part of a stream by which a bucket should be empty.
	tailShare = 0.4
)

// Range is a figure, and the bounds within which the truth should lie.
type Range struct{ Value, Low, High float64 }

// Policer is a token bucket that drops what exceeds it.
type Policer struct {
	Rate, BucketBytes Range
	// peak is a rate that the link behind it can at least do.
	peak float64
}

// tail is the end of a stream by the sender's clock.
type tail struct {
	// admitted is the rate of the packets that got through, whenever they came out.
	admitted float64
	// excessBits is what got through before the tail, beyond that rate.
	excessBits float64
	// queued is how much longer than the stream's first packets the tail's took,
	// and mostQueued how much longer its slowest tenth did.
	queued, mostQueued float64
	// packets got through, and lost new ones did not.
	packets, lost int
}

// tail returns what got through of the stream's end.
func (s *stream) tail() (t tail, ok bool) {
	if len(s.points) < 4 {
		return t, false
	}
	points := slices.SortedStableFunc(slices.Values(s.points), func(a, b point) int { return cmp.Compare(a.sent, b.sent) })
	first, last := points[0], points[len(points)-1]
	from, _ := slices.BinarySearchFunc(points, last.sent-tailShare*(last.sent-first.sent), func(p point, t float64) int { return cmp.Compare(p.sent, t) })
	from = min(from, len(points)-3)
	for from > 0 && points[from-1].sent == points[from].sent {
		from-- // to the start of its burst
	}
	if t.packets = len(points) - 1 - from; last.sent == points[from].sent {
		return t, false
	}
	packetBits := s.points[len(points)-1].bits / float64(len(points))
	var times, bits []float64
	for i := from; i < len(points); i++ {
		times, bits = append(times, points[i].sent-first.sent), append(bits, (float64(i)+1.5)*packetBits)
	}
	t.excessBits, t.admitted = stat.LinearRegression(times, bits, nil, false)
	before, _ := slices.BinarySearch(s.losses, points[from].sent)
	t.lost = len(s.losses) - before
	base := min(first.delay(), points[1].delay())
	queued := func(points []point, q float64) float64 {
		delays := make([]float64, len(points))
		for i, p := range points {
			delays[i] = p.delay()
		}
		slices.Sort(delays)
		return quantile(delays, q) - base
	}
	t.queued, t.mostQueued = queued(points[from+1:], 0.25), queued(points, 0.9)
	return t, true
}

// peak returns a rate that the link reached at the start of the stream, even if
// the first packet was late by jitter.
func (s *stream) peak(jitter float64) (rate float64) {
	for _, p := range s.points[min(3, len(s.points)):] {
		rate = max(rate, (p.bits-s.points[0].bits)/(p.at-s.points[0].at+max(jitter, 1e-9)))
	}
	return min(rate, s.asked)
}

// lookForPolicer follows up a fast stream that began faster than it was let go on.
// So does one whose link slowed down, or whose queue overflowed beside other
// traffic. Only a policer does it again after a rest, with the queue empty.
func (s *search) lookForPolicer(fast *stream) error {
	t, ok := fast.tail()
	if pieces := fast.pieces(); len(pieces) > 2 {
		// A queue in the sender's own NIC makes its clock no guide.
		t.admitted = min(t.admitted, typical(pieces[len(pieces)-3:]).rate())
	}
	peak := fast.peak(s.jitter() + fast.batchTime())
	if !ok || t.admitted <= 0 || t.admitted > 0.8*fast.offered || peak < distinct*t.admitted || s.inquiries == maxInquiries {
		return nil
	}
	s.inquiries++
	q := inquiry{search: s, first: t.admitted, rate: t.admitted, bucketBits: max(t.excessBits, 0), peak: peak}
	for ; q.tries < maxTries; q.tries++ {
		got, err := q.drain()
		if err != nil || q.weigh(got) {
			return err
		}
	}
	return nil
}

// inquiry is the pursuit of one sign of a policer.
type inquiry struct {
	*search
	// first is the rate that the fast stream got through. rate and bucketBits are
	// the guesses so far, and peak is the most to offer.
	first, rate, bucketBits, peak float64
	tries                         int
	found                         []Policer
}

// drain rests, and then sends slower than the link, so that a bucket alone drops packets.
func (q *inquiry) drain() (*stream, error) {
	offer := min(2*q.rate, 0.95*q.peak)
	if len(q.found)%2 == 1 {
		offer = (offer + q.rate) / 2 // a shared queue would now pass less
	}
	offer = max(offer, distinct*q.rate)
	rest := min(max(seconds(2*q.bucketBits/q.rate), 100*time.Millisecond), longestDrain)
	if len(q.found) > 0 {
		rest = max(rest, refillTime) // what was seen so far may have been a part of the bucket
	}
	q.path.Rest(rest)
	length := seconds(min(max(2.5*q.bucketBits/(offer-q.rate), 0.2), longestDrain.Seconds()))
	return q.fetch(q.order(offer, length, 4*fewestPackets))
}

// weigh takes in a stream of drain's, and reports whether that ends the inquiry.
func (q *inquiry) weigh(got *stream) (over bool) {
	t, ok := got.tail()
	if !ok {
		return false
	}
	_, mostLoss := q.loss()
	jitter, packetBits := q.jitter(), q.packetBits()
	dropping := t.lost >= 2 && t.admitted < (1-mostLoss/2-0.02)*got.offered
	if dropping && math.Abs(t.admitted/q.first-1) < 0.03 {
		q.allowed = t.admitted
	}
	switch {
	case t.queued > jitter+packetBits/t.admitted && t.queued > t.mostQueued/2 && t.queued*t.admitted > t.excessBits/8:
		// The excess waits in a queue. Other traffic may have made that, though, and a
		// queue alone never passes less when more is on offer.
		q.peak, q.bucketBits = min(q.peak, 1.35*q.rate), max(q.bucketBits, q.rate/2)
		return t.admitted < 1.1*q.first || q.tries > 0
	case !dropping:
		// The bucket is not empty yet, or its rate was misjudged.
		drainedBits := (got.offered - q.rate) * got.Length.Seconds()
		over = len(q.found) == 0 && got.asked > 0.9*q.peak && (drainedBits > q.rate*refillTime.Seconds() || got.Length >= longestDrain)
		q.bucketBits = max(2*q.bucketBits, drainedBits)
		if len(q.found) == 0 {
			q.rate = max(q.rate, min(1.3*q.rate, q.peak/1.4))
		}
		return over
	case t.excessBits < 2*packetBits,
		len(q.found) == 0 && t.excessBits < 3*packetBits+2*t.admitted*jitter && got.offered < 1.5*t.admitted:
		return true // there is no bucket to speak of
	case (t.mostQueued-jitter)*t.admitted-2*packetBits > t.excessBits/4:
		// A managed queue also goes on dropping after it has emptied. A policer needs no queue first.
		q.peak = (got.asked + q.rate) / 2
		return false
	}
	p := Policer{Rate: Range{Value: t.admitted}, BucketBytes: Range{Value: t.excessBits / 8}, peak: q.peak}
	alike := slices.DeleteFunc(slices.Clone(q.found), func(o Policer) bool { return !p.resembles(o, t.packets, packetBits/8) })
	// Beside a queue, which drops packets too, two streams can agree by chance.
	if queuedBits := t.mostQueued * t.admitted; len(alike) > 1 || len(alike) == 1 && queuedBits < max(3*packetBits, t.excessBits/16) {
		q.policer = q.bound(alike[0], p, t.packets)
		return true
	}
	q.found, q.rate, q.bucketBits, q.allowed = append(q.found, p), t.admitted, max(q.bucketBits, t.excessBits), t.admitted
	return false
}

// resembles allows for the rounding in a rate that was taken from so many packets.
func (p Policer) resembles(o Policer, packets int, packetBytes float64) bool {
	return math.Abs(math.Log(p.Rate.Value/o.Rate.Value)) < 0.03+1/float64(packets) &&
		math.Abs(p.BucketBytes.Value-o.BucketBytes.Value) < 0.25*o.BucketBytes.Value+3*packetBytes
}

// bound makes one finding of two. Packets that were lost behind the policer had
// passed it, and the bucket is what a stream gained over the rate.
func (s *search) bound(a, b Policer, tailPackets int) *Policer {
	loss, mostLoss := s.loss()
	join := func(x, y, margin float64) Range {
		margin += math.Abs(x - y)
		return Range{(x + y) / 2 / (1 - loss), max(min(x, y)-margin, 0), (max(x, y) + margin) / (1 - mostLoss)}
	}
	rateError := 0.005 + 1.5/float64(tailPackets)
	packetBytes := s.packetBits() / 8
	bucket := max(a.BucketBytes.Value, b.BucketBytes.Value)
	return &Policer{
		Rate:        join(a.Rate.Value, b.Rate.Value, rateError*b.Rate.Value),
		BucketBytes: join(a.BucketBytes.Value, b.BucketBytes.Value, 2*packetBytes+0.1*bucket),
		peak:        b.peak,
	}
}

// fillWithinBucket measures the link behind a policer, with streams that the
// bucket lets through whole.
func (s *search) fillWithinBucket() error {
	const streams = 6
	p := s.policer
	s.full, s.gentle, s.carried = nil, nil, 0
	packets := max(int(8*p.BucketBytes.Value/s.packetBits()), 4)
	refill := min(seconds(8*p.BucketBytes.Value/p.Rate.Value), longestDrain)
	if packets < 2*fewestPackets {
		s.path.Rest(refill)
		return s.sendTrains(packets, 0.8*p.Rate.Value)
	}
	for rate := p.peak; len(s.full) < streams && (len(s.full) < 2 || !s.figure().settled); {
		s.path.Rest(refill)
		o := s.orderOf(min(packets, s.order(overdrive*rate, longest, 4*fewestPackets).Packets), overdrive*rate)
		got, err := s.fetch(o)
		if err != nil {
			return err
		}
		if got.pieces() == nil || got.span() < 2*(s.jitter()+got.batchTime()) {
			if len(s.full) == 0 && len(got.losses) == 0 {
				return nil // one batch holds the whole bucket
			}
			continue
		}
		if rate = got.rate(); s.helpSender(got, rate) {
			continue
		}
		if got.offered > 1.2*rate {
			s.full = append(s.full, got)
		} else if got.behind() {
			s.carried = max(s.carried, rate)
			return s.sendTrains(min(packets, MaxBurst), 0.8*p.Rate.Value)
		}
	}
	return nil
}
