package gauge

import (
	"cmp"
	"math"
	"slices"

	"github.com/xdpudt/xdpudt/capacity"
)

// The bases that streams add to those of package capacity. The first two come with a figure.
const (
	FromStreams capacity.Basis = "rate of streams that filled the link"
	FromAllowed capacity.Basis = "rate that got through whatever was sent; the link was faster at times"

	Uncertain    capacity.Basis = "the streams leave too wide a range"
	Lossy        capacity.Basis = "the path loses many packets at any rate"
	Disputed     capacity.Basis = "gaps show a faster link than streams do, as with heavy other traffic or a policer"
	MaybePoliced capacity.Basis = "a policer may hold the path back, but the streams do not prove it"
	NeverFilled  capacity.Basis = "the sender could not fill the link"
	BehindBucket capacity.Basis = "the policer's bucket is too small to time the link with"
)

const (
	// tolerance is the most by which a figure may be off, as far as the evidence goes.
	tolerance = 0.2
	// floor is the least half-width of a range: clocks differ, and stamps jitter.
	floor = 0.005
	// usualHold is the longest coalescing timer in common use, in seconds.
	usualHold = 250e-6
	// manyPackets make pieces whose scatter can be believed.
	manyPackets = 100
)

// Finding is what a probe found.
type Finding struct {
	// Capacity may have a range, or only its lower end, without a figure. The range
	// of streams covers bias too, and that of trains only spread.
	Capacity capacity.Estimate
	// Policer is nil if none was found. A bucket beyond UnpolicedBytes would not have been.
	Policer        *Policer
	UnpolicedBytes float64
	// Lossy is true if a policer was found, or trains lost packets as they would to one.
	Lossy    bool
	Warnings []Warning

	Coalescence          capacity.Coalescence
	PairMedian, PairMean capacity.Estimate
}

// figure is the capacity as the evidence stands.
type figure struct {
	capacity.Estimate
	crossShare  float64
	coalescence capacity.Coalescence
	// settled is true if more streams would add little.
	settled bool
}

func (s *search) finding() Finding {
	f := s.figure()
	if s.policer == nil && s.allowed > 0 && f.BitsPerSecond > (1+tolerance)*s.allowed {
		// A policer, or a link that slowed down for a while. Other traffic would make it less than either.
		f.BitsPerSecond, f.Low, f.Basis = s.allowed, min(f.Low, 0.95*s.allowed), FromAllowed
		if f.crossShare > 0 || len(s.gentle) == 0 {
			f.BitsPerSecond, f.Basis = 0, MaybePoliced
		}
	}
	var median capacity.PairMedian
	var mean capacity.PairMean
	for _, stream := range slices.Concat(s.full, s.trains) {
		for _, a := range stream.arrivals {
			median.Add(a)
			mean.Add(a)
		}
	}
	out := Finding{Capacity: f.Estimate, Policer: s.policer, Lossy: s.policer != nil, Coalescence: f.coalescence, PairMedian: median.Estimate(), PairMean: mean.Estimate()}
	if f.crossShare > 0 {
		// The share is what others still sent during the streams. TCP had backed off by
		// then, so it serves to correct the figure, but is not what they usually take.
		out.Warnings = []Warning{Shared}
	}
	if s.policer == nil && f.Known() && f.Basis != FromAllowed {
		out.UnpolicedBytes = s.longestBits / 8 / 2
	}
	return out
}

func (s *search) figure() figure {
	if len(s.full) == 0 {
		return s.figureOfTrains()
	}
	streams := s.longestFull()
	gaps := gapsOf(streams)
	mode := gaps.Estimate()
	f := figure{coalescence: gaps.Coalescence()}
	f.Samples = mode.Samples

	var pieces []piece
	var span, offered float64
	for _, stream := range streams {
		pieces = append(pieces, stream.pieces()...)
		span, offered = span+stream.span(), offered+stream.offered/float64(len(streams))
	}
	if len(pieces) == 0 {
		f.Basis = capacity.AllInBatches
		return f
	}
	all := typical(pieces)
	rate := all.rate()

	// Four things stand between that rate and the capacity: chance, the drift of the
	// delay, loss, and other traffic.
	chance := 3 / math.Sqrt(float64(2*all.packets)) // no link is more erratic than a Poisson process
	if sharp(mode) || all.packets > manyPackets {
		chance = min(chance, scatterOf(pieces, rate))
	}
	if regular(streams) {
		chance = min(chance, 0.05)
	}
	drift := s.jitter() * math.Sqrt(float64(len(streams))) / span
	margin := 1 + floor + drift + chance
	loss, mostLoss := s.loss()
	cross, mostCross := s.crossShares(rate, offered)
	lift := func(share, loss float64) float64 { return rate / (1 - min(share*rate/offered, 0.6)) / (1 - loss) }

	f.crossShare, f.Basis, f.Kept = cross, FromStreams, min(all.packets, f.Samples)
	f.BitsPerSecond, f.Low, f.High = lift(cross, loss), rate/margin, lift(1.4*mostCross, mostLoss)*margin
	f.settled = margin < 1.05 && (mostCross == 0 || len(s.gentle) != 1)
	likelyHigh, ceiling := f.BitsPerSecond*margin, (1+tolerance)*rate
	if t, ok := streams[len(streams)-1].tail(); ok && t.queued > t.mostQueued/2 && t.queued*rate > 2*s.packetBits() {
		// The queue stood, so the link was busy: with other traffic, or at a changing rate.
		if cross > 0.1 {
			ceiling = 2 * rate
		}
		for _, stream := range streams {
			ceiling = max(ceiling, (1+tolerance)*stream.rate())
		}
	}
	if offered < 1.7*rate {
		// The sender's own NIC may be as slow as the link, and have left room for other traffic.
		ceiling = max(ceiling, 1.05*offered)
		if mostCross > 0 || offered < 1.3*rate {
			f.High, likelyHigh = max(f.High, offered/(1-mostLoss)), max(likelyHigh, offered/(1-loss))
		}
	}
	f.BitsPerSecond = min(f.BitsPerSecond, (1+tolerance)*f.Low)
	if len(s.gentle) == 0 || cross > 0.5 {
		likelyHigh *= 1.1 // other traffic was not looked for, or is more than the model holds for
	}

	// Where gaps show the link packet by packet, loss and other traffic do not matter.
	bits := mode.BitsPerSecond
	clean := sharp(mode) && f.coalescence.BatchedShare < 0.1 && bits > max(f.Low, 0.85*rate) && (bits < 1.05*rate || !s.slotted(s.packetBits()/bits))
	switch {
	case clean && bits < ceiling && drift < tolerance:
		f.BitsPerSecond, f.Basis, f.Kept, f.settled = bits, mode.Basis, mode.Kept, drift < 0.05
		f.High = max(mode.High*(1+floor+drift), rate*margin)
	case s.alwaysLossy():
		f.BitsPerSecond, f.High, f.Basis = 0, 0, Lossy
	case clean && bits > ceiling, sharp(mode) && cross > 0 && bits > 1.3*f.BitsPerSecond && f.coalescence.BatchedShare < 0.1:
		f.BitsPerSecond, f.High, f.Basis, f.settled = 0, max(f.High, mode.High), Disputed, len(s.gentle) > 1
	case f.BitsPerSecond < max(rate, (1-tolerance)*likelyHigh):
		f.BitsPerSecond, f.Basis = 0, Uncertain
	}
	s.coverChanges(&f.Estimate)
	return f
}

// coverChanges widens a range to the rate of each stream. A link whose rate changes
// has had them all.
func (s *search) coverChanges(e *capacity.Estimate) {
	for _, stream := range s.full {
		if pieces := stream.pieces(); len(pieces) > 2 {
			rate, slack := typical(pieces).rate(), 1+s.jitter()/stream.span()
			if e.Low = min(e.Low, rate*slack); e.High > 0 {
				e.High = max(e.High, rate/slack)
			}
		}
	}
}

// longestFull leaves out the short streams that only led up to the others.
func (s *search) longestFull() []*stream {
	most := 0.0
	for _, f := range s.full {
		most = max(most, f.Length.Seconds())
	}
	return slices.DeleteFunc(slices.Clone(s.full), func(f *stream) bool { return f.Length.Seconds() < most/4 })
}

// scatterOf is the half-width, as a share of rate, that the pieces' disagreement leaves.
func scatterOf(pieces []piece, rate float64) float64 {
	if len(pieces) < 3 {
		return math.Inf(1)
	}
	errs := make([]float64, len(pieces))
	for i, p := range pieces {
		errs[i] = math.Abs(math.Log(p.rate() / rate))
	}
	slices.Sort(errs)
	// Three standard errors, since there are few. Two thirds of normal errors are within one deviation.
	return 3 * quantile(errs, 0.68) / math.Sqrt(float64(len(errs)-2))
}

// crossShares returns what other traffic seems to offer as a share of the link, and
// the most that it may. A queue gives each its part of what is offered, so
// 1/out = 1/capacity + share/offered, and two rates on offer give the share.
func (s *search) crossShares(rate, offered float64) (likely, most float64) {
	if len(s.gentle) == 0 {
		return 0, 0.4
	}
	shares := make([]float64, len(s.gentle))
	for i, g := range s.gentle {
		if out := g.rate(); out > 0 && out < 0.98*rate && g.offered < 0.9*offered && out < 0.98*g.offered {
			shares[i] = min((1/out-1/rate)/(1/g.offered-1/offered), 0.9)
		}
	}
	slices.Sort(shares)
	return shares[(len(shares)-1)/2], shares[len(shares)-1]
}

// figureOfTrains is what remains when no stream filled the link.
func (s *search) figureOfTrains() figure {
	var gaps capacity.Aware
	lasts := 0.0
	for _, t := range s.trains {
		for _, a := range t.arrivals {
			gaps.Add(a)
		}
		lasts = float64(t.Burst) * s.packetBits()
	}
	e := gaps.Estimate()
	f := figure{Estimate: capacity.Estimate{Low: s.carried, Samples: e.Samples, Basis: NeverFilled}, coalescence: gaps.Coalescence()}
	if s.policer != nil {
		f.Low, f.Basis = max(s.policer.Rate.Low, s.carried), BehindBucket
	}
	if agree := sharp(e) && (e.BitsPerSecond < 1.05*s.carried || !s.slotted(s.packetBits()/e.BitsPerSecond)) || e.Basis == capacity.FromTrains && e.High < 1.1*e.Low; !agree || e.BitsPerSecond < 0.9*f.Low {
		if s.policer == nil && e.Known() && math.Abs(e.BitsPerSecond-s.carried) < tolerance*s.carried {
			// Bursts came no faster than the long stream, so the link held that back, not the CPU.
			f.Estimate = e
			f.BitsPerSecond = max(s.carried, (s.carried+e.BitsPerSecond)/2)
			f.Low, f.High = 0.95*s.carried, (1+tolerance)*f.BitsPerSecond
		}
		return f
	}
	if lasts /= e.BitsPerSecond; e.BitsPerSecond > 1.1*s.carried && lasts < max(2*s.jitter(), usualHold) {
		return f // the trains may have been timed within a batch
	}
	_, mostLoss := s.loss()
	f.Estimate = e
	// A receiver that is the limit can pass for a link, so only what was carried is sure.
	f.Low, f.High = min(e.Low, cmp.Or(s.carried, 0.9*e.Low))/(1+floor), e.High*(1+floor)/(1-mostLoss)
	return f
}
