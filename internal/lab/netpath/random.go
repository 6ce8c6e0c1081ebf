package netpath

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"
)

// Case is a path to try a controller on.
type Case struct {
	// Name is empty for a random path. Spec is what Parse reads.
	Name, Spec  string
	Duration    time.Duration
	PacketBytes int
}

// Bounds are the ranges from which a path draws a rate and a round trip.
type Bounds struct {
	LeastRate, MostRate float64
	LeastRTT, MostRTT   time.Duration
	// Duration, unless zero, fixes the length of every run.
	Duration time.Duration
}

// Everywhere spans a modem to a data centre, and a rack to a satellite.
var Everywhere = Bounds{LeastRate: 100e3, MostRate: 10e9, LeastRTT: 50 * time.Microsecond, MostRTT: 600 * time.Millisecond}

// Genes are the random numbers behind a path. Changing one changes one thing
// about it, so a search can climb from a path to a worse neighbour.
type Genes [24]uint64

// RandomGenes returns those of path number n of a seed.
func RandomGenes(seed uint64, n int) (g Genes) {
	for i := range g {
		g[i] = mix(mix(mix(seed, 1), uint64(n)+1), uint64(i)+1)
	}
	return g
}

// composer writes a specification. Quantities are in seconds and bit/s.
type composer struct {
	genes  []uint64
	random *rand.Rand
	items  []string
}

// maybe starts on the next gene, and reports true with the given chance.
func (c *composer) maybe(chance float64) bool {
	c.random, c.genes = rand.New(rand.NewPCG(c.genes[0], mix(c.genes[0], 1))), c.genes[1:]
	return c.random.Float64() < chance
}

// between draws evenly on a logarithmic scale.
func (c *composer) between(lo, hi float64) float64 { return lo * math.Pow(hi/lo, c.random.Float64()) }

// add appends settings, with args in place of the question marks.
func (c *composer) add(format string, args ...string) {
	for _, arg := range args {
		format = strings.Replace(format, "?", arg, 1)
	}
	c.items = append(c.items, format)
}

// way puts a fault on the way out, or on both.
func (c *composer) way() string { return [...]string{"out.", ""}[c.random.IntN(2)] }

func short(v float64) string {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(v, 'g', 3, 64), 64) // it has just been printed
	return strconv.FormatFloat(rounded, 'f', -1, 64)
}

func rateText(bitsPerSecond float64) string { return short(bitsPerSecond/1e6) + "M" }
func timeText(seconds float64) string       { return short(seconds*1e3) + "ms" }
func shareText(share float64) string        { return short(100*share) + "%" }
func countText(n float64) string            { return fmt.Sprint(int(n)) }

// Case returns the path that the genes describe. docs/simulator.md lists the ranges.
func (g Genes) Case(b Bounds) Case {
	c := composer{genes: g[:]}
	c.maybe(1)
	rate := c.between(b.LeastRate, b.MostRate)
	c.maybe(1)
	rtt := c.between(b.LeastRTT.Seconds(), b.MostRTT.Seconds())
	packetBytes := float64(fullBytes)
	if rate > 2e9 {
		packetBytes = 9000
	}
	// A run is long enough for the start not to decide it, and short enough to be cheap.
	packetTime := 8 * packetBytes / rate
	run := math.Ceil(max(min(12, 300e3*packetTime), 3, 40*rtt, 400*packetTime))
	if b.Duration > 0 {
		run = b.Duration.Seconds()
	}
	c.add("rate=?,rtt=?", rateText(rate), timeText(rtt))
	c.addBottleneck(rate, rtt, packetBytes)
	c.addNoise()
	c.addEvents(rate, rtt, run)
	return Case{Spec: strings.Join(c.items, ","), Duration: time.Duration(run * float64(time.Second)), PacketBytes: int(packetBytes)}
}

func (c *composer) addBottleneck(rate, rtt, packetBytes float64) {
	packetTime, queue := 8*packetBytes/rate, 0.0
	if c.maybe(0.6) {
		queue = rtt * c.between(0.05, 8)
	} else {
		queue = c.between(0.001, 2)
	}
	queue = max(min(queue, 50e3*packetTime), c.between(5, 50)*packetTime)
	c.add("queue=?", timeText(queue))
	if c.maybe(0.15) {
		c.add([...]string{"out.red", "out.codel"}[c.random.IntN(2)])
	}
	if c.maybe(0.1) {
		policed := max(rate*c.between(0.1, 0.8), Everywhere.LeastRate)
		c.add("out.police=?/?", rateText(policed), countText(max(policed/8*c.between(0.005, 0.5), 4*packetBytes)))
	}
	if c.maybe(0.15) {
		back := max(rate*c.between(0.01, 0.3), 10e3)
		c.add("back.rate=?,back.queue=?p", rateText(back), countText(c.between(5, 100)))
	}
	if c.maybe(0.05) {
		c.add("out.poisson")
	}
}

func (c *composer) addNoise() {
	if c.maybe(0.45) {
		loss := c.way() + "loss=" + shareText(c.between(0.0001, 0.05))
		if c.random.Float64() < 0.3 {
			loss += "/" + countText(c.between(2, 17))
		}
		c.add(loss)
	}
	if c.maybe(0.15) {
		c.add("?reorder=?/?", c.way(), shareText(c.between(0.001, 0.05)), timeText(c.between(0.0001, 0.02)))
	}
	if c.maybe(0.15) {
		c.add("?swap=?/?", c.way(), shareText(c.between(0.001, 0.05)), countText(c.between(1, 17)))
	}
	if c.maybe(0.25) {
		most := c.between(0.0005, 0.03)
		c.add("?wander=?/?", c.way(), timeText(most), timeText(most*c.between(5, 100)))
	}
	if c.maybe(0.15) {
		c.add("?slot=?", c.way(), timeText(c.between(0.0005, 0.02)))
	}
	if c.maybe(0.15) {
		c.add("?stall=?/?", c.way(), timeText(c.between(0.001, 0.03)), timeText(c.between(0.1, 2)))
	}
}

func (c *composer) addEvents(rate, rtt, run float64) {
	sometime := func() string { return timeText(run * (0.1 + 0.7*c.random.Float64())) }
	if c.maybe(0.1) {
		c.add("?outage=?/?", c.way(), sometime(), timeText(run*c.between(0.004, 0.15)))
	}
	if c.maybe(0.1) {
		c.add("route=?/?", sometime(), timeText(rtt*c.between(0.4, 2.5)))
	}
	if c.maybe(0.2) {
		steps, least := math.Floor(c.between(2, 25)), c.between(0.2, 0.8)
		for i := 1.0; i < steps; i++ {
			c.add("out.change=?/?", timeText(run*i/steps), rateText(rate*c.between(least, 1)))
		}
	}
}
