package survey

import (
	"math"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/netpath"
	"github.com/xdpudt/xdpudt/internal/tool/probe"
)

// Outcome is a probe's result beside the truth.
type Outcome struct {
	Trial
	Result probe.Result
	// Failure is why the probe did not end, or nil.
	Failure error
	// Truth is the true rate, or its mean during the probe if it changed.
	Truth float64
	// Error is the share by which the worst of the probe's rates is off.
	Error float64
	// Covered is true if the ranges of all its rates hold their truths.
	Covered bool
	// CoversMean is true if the capacity's range holds Truth itself.
	CoversMean bool

	live bool // it is a connection's estimate, and no probe's
}

// Policed reports whether the path has a policer.
func (t Trial) Policed() bool { return t.Path.Out.Policer.BitsPerSecond > 0 }

// Figure reports whether the probe gave a capacity.
func (o Outcome) Figure() bool { return o.Failure == nil && o.Result.Capacity != nil }

// wrongBeyond is the error above which a figure counts as wrong.
const wrongBeyond = 0.1

// Wrong reports whether a rate is off by more than a user would accept.
func (o Outcome) Wrong() bool { return math.Abs(o.Error) > wrongBeyond }

// Warned reports whether the result has a warning.
func (o Outcome) Warned() bool { return len(o.Result.Warnings) > 0 }

// Misleads reports whether the result is wrong and has no warning.
func (o Outcome) Misleads() bool { return o.Wrong() && !o.Warned() }

// judge holds a result against the truth.
//
// That is the link's rate, whatever other traffic or loss takes of it. If the rate
// changed during the probe, any from its lowest to its highest in that time is true.
//
// A probe that names a policer answers for the policer's rate as well. One that
// does not is taken to say that the path sustains its figure, so the truth is then
// the lower of the link's rate and the policer's. That leaves out a policer which
// allows more than other traffic leaves, and so holds no flow back.
func judge(t Trial, r probe.Result, failure error) Outcome {
	o := Outcome{Trial: t, Result: r, Failure: failure, Covered: true}
	low, mean, high := t.rates(netpath.Span{To: max(time.Duration(r.Seconds*float64(time.Second)), 1)})
	policed := t.Path.Out.Policer.BitsPerSecond
	if t.Policed() && r.Policer == nil && (t.CrossShare == 0 || policed < high-t.crossRate()) {
		low, mean, high = min(low, policed), min(mean, policed), min(high, policed)
	}
	if o.Truth = mean; o.Figure() {
		o.Error = *r.Capacity/min(max(*r.Capacity, low), high) - 1
		o.Covered, o.CoversMean = *r.Low <= high && low <= *r.High, *r.Low <= mean*(1+1e-9) && mean <= *r.High
	}
	if p := r.Policer; p != nil {
		if !t.Policed() {
			policed = low // nothing holds the path below that
		}
		if e := p.Rate/policed - 1; e*e > o.Error*o.Error {
			o.Error = e
		}
		o.Covered = o.Covered && t.Policed() && p.RateLow <= policed && policed <= p.RateHigh
	}
	return o
}
