// Package effect simulates what a wrong estimate of capacity does to a
// congestion controller's convergence and fairness.
package effect

import (
	"context"
	"fmt"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/lab/sim"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

const (
	linkRate = 100 * sim.Mbps
	rtt      = 40 * time.Millisecond
	jitter   = 200 * time.Microsecond

	// The link opens from narrowRate at opensAt. A flow has converged once a
	// sample reaches convergedShare of it.
	narrowRate     = linkRate / 10
	opensAt        = 5 * time.Second
	patience       = 30 * time.Second
	convergedShare = 0.9

	// Two flows share the link for shareTime, of which the first third is left out.
	shareTime = 30 * time.Second
)

// What a report shows. Factors are estimates as multiples of the true capacity.
var (
	Controllers = []string{"daimd", "hybrid"}
	Factors     = []float64{0.1, 0.5, 1, 2, 5, 10, 50}
)

// Result has a curve per controller, with a point per factor.
type Result struct {
	Factors []float64
	Curves  []Curve
}

// Curve is one controller's.
type Curve struct {
	Controller string
	Points     []Point
}

// Point is the outcome with one error.
type Point struct {
	// Convergence is how long a lone flow took to fill a link that opened up.
	// If it was not Converged, it is how long the simulation waited.
	Convergence time.Duration
	Converged   bool
	// Share is its part of the goodput beside a flow whose estimate is right.
	Share float64
}

// Method describes the experiment to the reader of a report.
func (*Result) Method() string {
	return fmt.Sprintf("The real protocol engine runs over a simulated link of %s, with a round trip of %v and a drop-tail queue as long, "+
		"and its capacity estimate is multiplied by a fixed factor. For convergence, a lone flow's link opens from %s, "+
		"and the time until it carries %.0f%% is taken; %v stands for longer too. For fairness, the flow shares the link for %v with one "+
		"whose estimate is right.", units.FormatRate(linkRate), rtt, units.FormatRate(narrowRate), 100*convergedShare, patience, shareTime)
}

// Simulate tries each of the controllers, as cc.Parse names them, with each factor.
func Simulate(ctx context.Context, controllers []string, factors []float64) (*Result, error) {
	r := &Result{Factors: factors}
	for _, name := range controllers {
		right, err := cc.Parse(name)
		if err != nil {
			return nil, err
		}
		curve := Curve{Controller: name, Points: make([]Point, len(factors))}
		for i, factor := range factors {
			p, wrong := &curve.Points[i], sim.SkewCapacity(right, factor)
			if p.Convergence, p.Converged, err = converge(ctx, wrong); err != nil {
				return nil, err
			}
			if p.Share, err = share(ctx, wrong, right); err != nil {
				return nil, err
			}
		}
		r.Curves = append(r.Curves, curve)
	}
	return r, nil
}

func scenario(length time.Duration, controllers ...cc.Factory) sim.Scenario {
	s := sim.Scenario{Seed: 1, Duration: length, Links: []sim.Link{{BitsPerSecond: linkRate, QueuePackets: int(sim.BDP(linkRate, rtt))}}}
	for _, c := range controllers {
		s.Flows = append(s.Flows, sim.Flow{Controller: c, RTT: rtt, Jitter: jitter})
	}
	return s
}

func converge(ctx context.Context, controller cc.Factory) (took time.Duration, ok bool, err error) {
	// Most flows need a fraction of the patience, and a run cannot be ended early.
	for _, wait := range []time.Duration{patience / 6, patience} {
		s := scenario(opensAt+wait, controller)
		s.Links[0].BitsPerSecond, s.Links[0].Changes = narrowRate, []sim.RateChange{{At: opensAt, BitsPerSecond: linkRate}}
		r, err := sim.Run(ctx, s)
		if err != nil {
			return 0, false, err
		}
		for i, sample := range r.Flows[0].Samples[opensAt/r.Interval:] {
			if sample.Throughput >= convergedShare*linkRate {
				return time.Duration(i+1) * r.Interval, true, nil
			}
		}
	}
	return patience, false, nil
}

func share(ctx context.Context, wrong, right cc.Factory) (float64, error) {
	r, err := sim.Run(ctx, scenario(shareTime, wrong, right))
	if err != nil {
		return 0, err
	}
	m := r.Metrics(shareTime/3, shareTime)
	return m.Flows[0].Throughput / m.Throughput, nil
}
