package datagram

import (
	"cmp"
	"math"
	"slices"
)

const (
	// resolution is how near a rate that passes must come to one that fails.
	resolution = 0.005
	maxTrials  = 24
	// maxLags are enough to show that the sender cannot hold a higher rate.
	maxLags = 6
	// peakOverMean allows for a sender that went flat out only between stalls.
	peakOverMean = 4
	// maxHints is how often a failed trial's rate of arrival is tried next. It is
	// the answer at a bottleneck, but under random loss only ever a little lower.
	maxHints = 3
	// maxDoubts are spent on suspect failures, and maxRepeats on trials that passed
	// only as fast as a stalling sender went.
	maxDoubts, maxRepeats = 4, 3
	// nearly is the share of a rate that counts as all of it, and mostly the share of
	// a trial for which the sender must have kept its pace.
	nearly, mostly = 0.99, 0.8
)

// Trial is one run at a steady rate. Rates are in datagrams a second.
type Trial struct {
	// Asked is zero for flat out. Offered is what the sender managed, and Arrived the
	// pace at the receiver, from its first datagram to its last.
	Asked, Offered, Arrived float64
	Sent                    int64
	Lost                    Loss
}

// LostShare is from 0 to 1.
func (t Trial) LostShare() float64 { return float64(t.Lost.Total()) / float64(max(t.Sent, 1)) }

// held is the rate at which the sender sent. Short stalls lower only its mean.
func (t Trial) held() float64 {
	if t.Asked > 0 && t.Offered >= mostly*t.Asked {
		return t.Asked
	}
	return t.Offered
}

// Limit is what ended a search.
type Limit int

// The limits.
const (
	LimitCeiling Limit = iota
	LimitPath
	// LimitLoss is a path that loses datagrams well below the rate that it can deliver.
	LimitLoss
	LimitSender
	LimitReceiver
)

// Search finds the highest rate at which little enough is lost, as the throughput
// test of RFC 2544 does.
type Search struct {
	// Ceiling is zero for as much as the sender can. Nothing under Floor is tried.
	Ceiling, Floor float64
	// Tolerance is the share of datagrams that may be lost.
	Tolerance float64

	Trials []Trial
}

// Passed reports whether a trial lost little enough.
func (s *Search) Passed(t Trial) bool {
	return t.Sent > t.Lost.Total() && float64(t.Lost.Total()) <= s.Tolerance*float64(t.Sent)
}

// Run calls try with one rate after another, until it has the answer or an error.
func (s *Search) Run(try func(perSecond float64) (Trial, error)) error {
	rate, step := s.Ceiling, resolution
	var hints, doubts, repeats int
	for len(s.Trials) < maxTrials && s.lags() < maxLags {
		t, err := try(rate)
		if err != nil {
			return err
		}
		s.Trials = append(s.Trials, t)
		low, high, _ := s.bracket()
		hint := t.Arrived * (1 - resolution/2) / (1 - s.Tolerance)
		switch passed := s.Passed(t); {
		case !passed && doubts < maxDoubts && s.suspect():
			doubts++
		case passed && repeats < maxRepeats && s.Rate() < nearly*rate && t.Offered < nearly*rate && t.Arrived >= nearly*t.Offered:
			repeats++
		case high <= low*(1+resolution)*(1+1e-9) || math.IsInf(high, 1):
			return nil
		case !passed && hints < maxHints && hint > max(low, s.Floor) && hint < high*(1-resolution):
			rate, step = hint, resolution
			hints++
		case passed: // Steps grow away from a hint, until they halve the bracket.
			rate, step = min(low*(1+step), math.Sqrt(low*high)), 4*step
		case high <= s.Floor:
			return nil
		case s.fastest() == 0: // nothing has arrived yet
			rate = s.Floor
		default:
			rate, step = max(high/(1+min(step, 3)), math.Sqrt(low*high), s.Floor), 4*step
		}
	}
	return nil
}

// bracket returns the highest rate that passed, and the lowest above it that failed
// with its trial. They are zero and infinite while there is none.
func (s *Search) bracket() (low, high float64, failure Trial) {
	low, high = s.Best().held(), math.Inf(1)
	for i, t := range s.Trials {
		level := cmp.Or(t.Asked, peakOverMean*t.Offered)
		// A second try overrules the first, also flat out.
		overruled := i+1 < len(s.Trials) && s.Trials[i+1].Asked == t.Asked
		if !overruled && !s.Passed(t) && level > low && level <= high {
			high, failure = level, t
		}
	}
	return low, high, failure
}

// fastest returns the most that the path has delivered in any trial.
func (s *Search) fastest() (perSecond float64) {
	for _, t := range s.Trials {
		perSecond = max(perSecond, min(t.Arrived, t.Offered))
	}
	return perSecond
}

// suspect reports whether the latest trial failed at a rate that the path has been
// seen to deliver, and is not itself a second try. One hiccup would otherwise
// mislead the whole search.
func (s *Search) suspect() bool {
	n := len(s.Trials)
	t := s.Trials[n-1]
	return t.Offered*(1-resolution/2) <= s.fastest() && t.Arrived > 0 && (n == 1 || s.Trials[n-2].Asked != t.Asked)
}

// lags counts the trials above the best that passed only because the sender fell far behind.
func (s *Search) lags() (n int) {
	best := s.Best().held()
	for _, t := range s.Trials {
		if s.Passed(t) && t.Asked > best {
			n++
		}
	}
	return n
}

// Best returns the fastest trial that passed, or the zero Trial.
func (s *Search) Best() (best Trial) {
	for _, t := range s.Trials {
		if s.Passed(t) && t.held() > best.held() {
			best = t
		}
	}
	return best
}

// Rate is the answer, or zero if nothing passed. A queue on the path lets a short
// trial pass above the path's rate, but cannot raise the pace of arrival.
func (s *Search) Rate() float64 { return min(s.Best().held(), s.fastest()) }

// Limit says what kept the rate from being higher.
func (s *Search) Limit() Limit {
	const slack = nearly * nearly
	_, high, failure := s.bracket()
	best, rate, lost := s.Best(), s.Rate(), failure.Lost
	switch {
	case math.IsInf(high, 1) && s.Ceiling > 0 && rate >= slack*s.Ceiling:
		return LimitCeiling
	case rate < slack*best.Offered:
		return LimitPath // whose queue took in the excess
	case math.IsInf(high, 1) || failure.Sent == 0 || lost.Sender > max(lost.Path, lost.Receiver):
		return LimitSender
	case lost.Receiver > lost.Path:
		return LimitReceiver
	case rate < slack*high && !slices.ContainsFunc(s.Trials, func(t Trial) bool { return nearly*t.Offered > rate }): // it never sent more
		return LimitSender
	case s.lags() > 0 && slack*high > best.held(): // and so the bracket never closed
		return LimitSender
	case rate <= 0.9*s.fastest():
		return LimitLoss
	}
	return LimitPath
}
