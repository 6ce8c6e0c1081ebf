package cc

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"
)

const toyCapacity = 10000 // packets per second

func toyBBR(t *testing.T, spec string, rtt time.Duration) (*toyPath, *bbr) {
	t.Helper()
	p := newToyPath(t, spec, rtt, toyCapacity)
	return p, p.controller.(*bbr)
}

// bbrVisit is one stay in a state, with the controls as it began.
type bbrVisit struct {
	state    bbrState
	from, to time.Duration
	Decision
}

func bbrVisits(p *toyPath, c *bbr, d time.Duration) []bbrVisit {
	visits := []bbrVisit{{state: c.state, from: p.f.Now, Decision: p.Decision}}
	p.run(d, func() {
		if last := &visits[len(visits)-1]; last.state != c.state {
			last.to = p.f.Now
			visits = append(visits, bbrVisit{state: c.state, from: p.f.Now, Decision: p.Decision})
		}
	})
	return visits[:len(visits)-1]
}

func (p *toyPath) until(c *bbr, state bbrState) {
	for c.state != state {
		p.tick()
	}
}

func TestBBRStatesAndGains(t *testing.T) {
	// A state that has nothing to do is passed within one Update.
	follows := map[bbrState][]bbrState{
		bbrStartup: {bbrDrain}, bbrDrain: {bbrDown, bbrCruise}, bbrDown: {bbrCruise, bbrRefill}, bbrCruise: {bbrRefill},
		bbrRefill: {bbrUp}, bbrUp: {bbrDown}, bbrProbeRTT: {bbrCruise},
	}
	gains := map[bbrState]float64{bbrDrain: 0.5, bbrDown: 0.9, bbrCruise: 1, bbrRefill: 1, bbrUp: 1.25, bbrProbeRTT: 1}
	p, c := toyBBR(t, "bbr", 100*time.Millisecond)
	near(t, "first rate", p.Rate, 2.77*10/0.1, 1e-9)
	visits := bbrVisits(p, c, time.Minute)
	// Seven doublings take 10 packets past the BDP of 1000, and three rounds show a plateau.
	near(t, "Startup's seconds", visits[0].to.Seconds(), 1.3, 0.25)
	for i, v := range visits[1:] {
		if before := visits[i].state; v.state != bbrProbeRTT && !slices.Contains(follows[before], v.state) {
			t.Errorf("state %d follows %d at %v", v.state, before, v.from)
		}
		near(t, fmt.Sprint("rate in state ", v.state), v.Rate, 0.99*gains[v.state]*toyCapacity, 0.02)
	}
	for state := range follows {
		if !slices.ContainsFunc(visits, func(v bbrVisit) bool { return v.state == state }) {
			t.Errorf("state %d was never reached", state)
		}
	}
}

// The wait is 2 to 3 s, or 62 to 63 rounds. A round includes the wait for a report.
func TestBBRProbesOnTheDraftsSchedule(t *testing.T) {
	for rtt, wait := range map[time.Duration][2]float64{100 * time.Millisecond: {2, 3.01}, 10 * time.Millisecond: {0.62, 0.7}} {
		p, c := toyBBR(t, "bbr", rtt)
		visits, waits := bbrVisits(p, c, 30*time.Second), 0
		for i, v := range visits[:len(visits)-2] {
			if v.state == bbrProbeRTT {
				v.from = v.to // which starts the wait afresh
			}
			if visits[i+2].state == bbrRefill && v.state != bbrUp {
				waits++
				if got := (visits[i+2].from - v.from).Seconds(); got < wait[0] || got > wait[1] {
					t.Errorf("%v s between probes at an RTT of %v, want %v", got, rtt, wait)
				}
			}
		}
		if waits == 0 {
			t.Errorf("no probes at an RTT of %v", rtt)
		}
	}
}

func TestBBRProbesRTT(t *testing.T) {
	p, c := toyBBR(t, "bbr", 40*time.Millisecond)
	probes := slices.DeleteFunc(bbrVisits(p, c, 30*time.Second), func(v bbrVisit) bool { return v.state != bbrProbeRTT })
	near(t, "ProbeRTTs", float64(len(probes)), 5, 0)
	for i, v := range probes[1:] {
		near(t, "seconds between them", (v.from - probes[i].to).Seconds(), 5, 0.01)
		near(t, "seconds of one, with the draining", (v.to - v.from).Seconds(), 0.24, 0.16)
		near(t, "window", v.Window, 0.5*toyCapacity*0.04, 0.03)
	}
	p.rtt *= 4
	p.run(11*time.Second, nil)
	near(t, "rate on a longer route", p.run(20*time.Second, nil), toyCapacity, 0.06)
}

func TestBBRFollowsTheCapacity(t *testing.T) {
	for _, rtt := range []time.Duration{40 * time.Millisecond, 600 * time.Millisecond} {
		p, c := toyBBR(t, "bbr", rtt)
		for _, p.capacity = range []float64{1000, 4000, 1000} {
			p.run(15*time.Second+60*rtt, nil)
			near(t, fmt.Sprint("bandwidth at an RTT of ", rtt), c.bandwidth(), p.capacity, 0.06)
		}
	}
}

func TestBBRLossThreshold(t *testing.T) {
	for _, tc := range []struct {
		spec    string
		percent float64
		bounded bool
	}{{"bbr", 1.6, false}, {"bbr", 2.5, true}, {"bbr:loss=0.05", 2.5, false}} {
		for _, state := range []bbrState{bbrStartup, bbrUp} {
			p, c := toyBBR(t, tc.spec, 100*time.Millisecond)
			p.until(c, state)
			p.lossEvery = uint64(100 / tc.percent)
			for c.state == state {
				p.tick()
			}
			if math.IsInf(c.longFlight, 1) == tc.bounded {
				t.Errorf("%+v in state %d bounds the flight to %v", tc, state, c.longFlight)
			}
		}
	}
}

func TestBBRLeavesHeadroomAndProbesWithCaution(t *testing.T) {
	p, c := toyBBR(t, "bbr", 100*time.Millisecond)
	p.until(c, bbrUp)
	c.recentRTT.at = time.Hour // puts ProbeRTT off
	p.lossEvery = 20
	p.until(c, bbrDown)
	p.lossEvery = 0
	near(t, "bound", c.longFlight, toyCapacity*0.1, 0.05)
	p.run(time.Second, nil) // the rest of the probe arrives whole, and raises it
	bound := c.longFlight
	if c.state != bbrCruise || p.Window > 0.86*bound {
		t.Errorf("window %v in state %d, under a bound of %v", p.Window, c.state, bound)
	}
	p.until(c, bbrUp)
	p.until(c, bbrDown)
	near(t, "bound after a cautious probe", c.longFlight, bound, 0.01)
	if p.run(3*p.rtt, nil); !c.state.accelerates() {
		t.Errorf("state %d after a cautious probe without loss", c.state)
	}
}

func TestBBRFallsByBetaAtMost(t *testing.T) {
	p, c := toyBBR(t, "bbr", 100*time.Millisecond)
	p.until(c, bbrCruise)
	p.run(2*p.rtt, nil)
	before := c.bandwidth()
	p.capacity, p.lossEvery = toyCapacity/4, 50
	for c.bandwidth() > 0.9*before {
		before = c.bandwidth()
		p.tick()
	}
	if c.bandwidth() < 0.7*before {
		t.Errorf("bandwidth fell from %v to %v in one step", before, c.bandwidth())
	}
}

func TestBBRUndoesASpuriousLoss(t *testing.T) {
	for repairTime, cut := range map[time.Duration]bool{25 * time.Millisecond: false, 100 * time.Millisecond: true} {
		p, c := toyBBR(t, "bbr", 100*time.Millisecond)
		p.until(c, bbrCruise)
		p.repairTime = repairTime
		p.loseOne()
		if p.run(2*p.rtt, nil); math.IsInf(c.shortRate, 1) == cut {
			t.Errorf("a packet that came %v after its NAK bounds the rate to %v", repairTime, c.shortRate)
		}
	}
}

func TestBBRKeepsItsModelWhileUnused(t *testing.T) {
	p, c := toyBBR(t, "bbr", 100*time.Millisecond)
	p.until(c, bbrUp)
	p.pause(time.Hour)
	if p.run(3*p.rtt, nil); c.state == bbrProbeRTT {
		t.Error("a pause was followed by ProbeRTT")
	}
	p.supply = 0
	p.run(time.Minute, func() { p.supply = 2 })
	near(t, "bandwidth after a trickle", c.bandwidth(), toyCapacity, 0.02)
	p.supply = math.Inf(1)
	p.run(p.rtt, nil)
	near(t, "rate once there is data", p.run(2*time.Second, nil), toyCapacity, 0.1)
}

func TestBBRTimeout(t *testing.T) {
	p, c := toyBBR(t, "bbr", 100*time.Millisecond)
	p.until(c, bbrCruise)
	before := p.Window
	p.timeOut()
	p.timeOut()
	near(t, "window after timeouts", p.Window, 1, 0)
	p.run(p.rtt+p.step, nil)
	near(t, "window once the flight is acknowledged", p.Window, before, 0.1)
}

func TestBBRWindowHoldsTheHostsBursts(t *testing.T) {
	p, _ := toyBBR(t, "bbr", 2*time.Millisecond)
	p.hostBurst = 64
	p.run(time.Second, nil)
	near(t, "rate", p.run(2*time.Second, nil), toyCapacity, 0.05)
}

func TestBBRHistoryIsSteadyAndThenFreed(t *testing.T) {
	p, c := toyBBR(t, "bbr", 100*time.Millisecond)
	p.run(10*time.Second, nil)
	f := p.f
	f.Sent, f.Delivered = 50, 50
	if n := testing.AllocsPerRun(1, func() {
		for range 1000 {
			f.Now, f.Next, f.Reached, f.Acked = f.Now+p.step, f.Next+50, f.Reached+50, f.Acked+50
			c.Update(&f)
		}
	}); n > 0 {
		t.Errorf("%v allocations", n)
	}
	f.Sent, f.Delivered, f.InFlight, f.Reached, f.Acked, f.AppLimited = 0, f.InFlight, 0, f.Next, f.Next, true
	if c.Update(&f); c.sampler.batches.Len() > 0 {
		t.Errorf("an idle connection keeps %d batches", c.sampler.batches.Len())
	}
}
