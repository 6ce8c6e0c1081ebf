package analysis

import (
	"cmp"
	"math"
	"slices"

	"github.com/xdpudt/xdpudt/internal/tool/study/samples"
)

// What a setting may cost and still be recommended.
const (
	maxError       = 0.10
	maxGoodputLoss = 0.05
	maxAddedMicros = 100
)

// Recommendation is a setting and the reason for it. Setting is nil if there is none.
type Recommendation struct {
	Setting *Setting
	Reason  string
}

// Recommend picks the setting that saves the most work without hurting the
// estimate, goodput or latency.
func (s *Study) Recommend() Recommendation {
	fit := slices.DeleteFunc(slices.Clone(s.Settings), func(c *Setting) bool {
		return c.Goodput().Count == 0 || c.RTT().Count == 0
	})
	if len(fit) < 2 {
		return Recommendation{Reason: "That takes two or more settings, each with goodput and latency."}
	}
	fit = slices.DeleteFunc(fit, func(c *Setting) bool {
		e, ok := s.Error(&c.Views[s.Clocks[0]], Aware)
		return !ok || math.Abs(e) > maxError
	})
	if len(fit) == 0 {
		return Recommendation{Reason: "No setting gave an estimate within 10% of the reference capacity. " +
			"If the path is narrower than that, give its capacity with --capacity."}
	}
	goodput := func(c *Setting) float64 { return -c.Goodput().Median }
	fit = near(fit, goodput, maxGoodputLoss*least(fit, goodput).Goodput().Median)
	fit = near(fit, func(c *Setting) float64 { return c.RTT().Median }, maxAddedMicros)

	const among = " of the settings whose estimate is within 10% of the capacity, whose goodput is within 5% of the best, " +
		"and whose median round trip is within 100 µs of the best that remains."
	if s.Origin == samples.OriginEmulated || fit[0].CPU().Count == 0 {
		batch := func(c *Setting) float64 { return -float64(c.Views[s.Clocks[0]].Batching().BatchPackets) }
		return Recommendation{least(fit, batch), "It makes the largest batches, and so the fewest interrupts," + among}
	}
	return Recommendation{least(fit, func(c *Setting) float64 { return c.CPU().Median }), "It uses the least CPU" + among}
}

func least(all []*Setting, cost func(*Setting) float64) *Setting {
	return slices.MinFunc(all, func(a, b *Setting) int { return cmp.Compare(cost(a), cost(b)) })
}

// near keeps the settings whose cost is within slack of the least.
func near(all []*Setting, cost func(*Setting) float64, slack float64) []*Setting {
	limit := cost(least(all, cost)) + slack
	return slices.DeleteFunc(all, func(c *Setting) bool { return cost(c) > limit })
}
