package cc

import (
	"math"
	"math/rand/v2"
)

// DAIMD is UDT's algorithm, from Gu, Hong and Grossman, "An Analysis of AIMD
// Algorithm with Decreasing Increases". Every SYN the rate rises by a step that
// shrinks as it nears the link's capacity, and loss cuts it by a ninth.
//
// A zero field selects its default.
type DAIMD struct {
	// Tau (key tau) is τ of equation 8. Each unit less makes the increase ten
	// times larger. The default is 9.
	Tau float64
	// Cut (key cut) is the share of the rate that a decrease takes, the
	// paper's β. The default is 1/9.
	Cut float64
	// Lambda (key lambda) is the weight of the old window in the moving
	// average of equation 21. The default is 0.875.
	Lambda float64
	// Floor (key floor) is the least increase, in packets per SYN. It also
	// holds above the capacity, where equation 8 is undefined. The default is
	// UDT 4's, 0.01.
	Floor float64
	// Reports (key reports) is how many loss reports of one episode may cut the
	// rate. The default is UDT 4's, 5. The paper's analysis assumes 1.
	Reports int
	// CapacityBitsPerSecond (key capacity) sets L by hand. The default is the
	// receiver's estimate.
	CapacityBitsPerSecond float64
	// StartBitsPerSecond (key start) is the first rate. The default is to find
	// one by slow start.
	StartBitsPerSecond float64
}

func (s *DAIMD) params() []param {
	return []param{
		number("tau", &s.Tau, 9, 6, 12),
		number("cut", &s.Cut, 1.0/9, 0.001, 0.9),
		number("lambda", &s.Lambda, 0.875, 0.001, 0.999),
		number("floor", &s.Floor, 0.01, 1e-6, 100),
		count("reports", &s.Reports, 5, 100),
		bitRate("capacity", &s.CapacityBitsPerSecond),
		bitRate("start", &s.StartBitsPerSecond),
	}
}

// Factory checks the parameters and returns a maker of such controllers.
func (s DAIMD) Factory() (Factory, error) {
	if err := settle("daimd", s.params()); err != nil {
		return nil, err
	}
	return func() Controller { return &daimd{DAIMD: s} }, nil
}

type daimd struct {
	DAIMD
	start    udtSlowStart
	rate     float64 // zero during slow start
	window   float64 // w of equation 21
	capacity float64 // the latest estimate that the receiver gave
	episode  lossEpisode
}

func (*daimd) Name() string { return "daimd" }

func (c *daimd) Start(p Path) Decision {
	c.start = newUDTSlowStart(p)
	c.episode.random.Seed(p.Seed, 0)
	c.rate = packetRate(c.StartBitsPerSecond, p.PacketBytes)
	c.window = c.rate * (p.RTT + SYN).Seconds()
	return c.decision()
}

func (c *daimd) Update(f *Feedback) Decision {
	if f.Capacity > 0 {
		c.capacity = f.Capacity
	}
	switch {
	case c.rate == 0:
		c.rate = c.start.update(f)
		c.window = c.rate * (f.RTT + SYN).Seconds()
		return c.decision()
	case f.Lost > 0:
		for _, loss := range f.Losses {
			if c.episode.cuts(loss, f.Next, c.Reports) {
				c.rate = max(c.rate*(1-c.Cut), minRate)
			}
		}
	case f.Acks > 0:
		c.rate += c.increase(f) / SYN.Seconds()
	}
	if f.Acks > 0 && f.ArrivalRate > 0 {
		c.window = c.Lambda*c.window + (1-c.Lambda)*f.ArrivalRate*(f.RTT+SYN).Seconds()
	}
	return c.decision()
}

func (c *daimd) decision() Decision {
	if c.rate == 0 {
		return c.start.decision()
	}
	return Decision{Rate: c.rate, Unacked: c.window + udtWindow}
}

// increase is equation 8, in packets per SYN.
func (c *daimd) increase(f *Feedback) float64 {
	capacity := c.capacity
	switch {
	case c.CapacityBitsPerSecond > 0:
		capacity = packetRate(c.CapacityBitsPerSecond, f.PacketBytes)
	case capacity == 0:
		// A receiver that gets whole batches at once may never see a pair.
		capacity = 2 * f.ArrivalRate
	}
	size := float64(f.PacketBytes)
	spareBits := (capacity - c.rate) * size * 8
	if spareBits <= 0 {
		return c.Floor
	}
	return max(math.Pow(10, math.Ceil(math.Log10(spareBits))-c.Tau)*1500/size, c.Floor)
}

// lossEpisode decides which loss reports cut the rate, as UDT 4 does. The first
// report on packets sent since the last cut does. Of the next few, every nth
// does, with n drawn at random so that flows fall out of step.
type lossEpisode struct {
	random      rand.PCG
	end         uint64 // the first packet sent after the last cut
	reports     int
	meanReports float64
	every       int
}

func (e *lossEpisode) cuts(loss Loss, next uint64, mostReports int) bool {
	switch {
	case loss.First >= e.end:
		e.meanReports = math.Ceil(0.875*e.meanReports + 0.125*float64(e.reports))
		e.every = 1 + int(e.random.Uint64()%uint64(max(e.meanReports, 1)))
		e.reports = 1
	case e.reports == mostReports:
		return false
	default:
		e.reports++
		if e.reports%e.every != 0 {
			return false
		}
	}
	e.end = next
	return true
}
