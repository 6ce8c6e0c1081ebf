package cc

import (
	"fmt"
	"math"
	"testing"
	"time"
)

// cubicAt returns a path on which a loss has just ended slow start at about
// 1000 packets, and the window before that loss.
func cubicAt(t *testing.T, spec string) (p *toyPath, peak float64) {
	t.Helper()
	p = newToyPath(t, spec, 100*time.Millisecond, 0)
	for p.Window < 500 {
		p.tick()
	}
	p.loseOne()
	p.run(time.Minute/10, nil)
	p.loseOne()
	return p, p.controller.(*cubic).prior
}

func TestCUBICFollowsItsCurve(t *testing.T) {
	p, peak := cubicAt(t, "cubic:fast=off")
	near(t, "window after a loss", p.Window, 0.7*peak, 1e-9)
	k := math.Cbrt(0.3 * peak / 0.4)
	p.run(p.rtt, nil) // recovery
	for second := 1.0; second < 3*k; second++ {
		p.run(time.Second, nil)
		x := second - k
		near(t, fmt.Sprint("window after ", second, " s"), p.Window, 0.4*x*x*x+peak, 0.01)
	}
}

// The rows are from tables 1 and 2 of RFC 9438. Those at 10 ms are Reno's windows.
func TestCUBICResponseFunction(t *testing.T) {
	if testing.Short() {
		t.Skip("too slow for -short")
	}
	for _, row := range []struct {
		c         float64
		rttMillis int
		lossEvery uint64
		window    float64
	}{
		{0.4, 100, 1e3, 38},
		{0.4, 100, 1e4, 187},
		{0.4, 100, 1e5, 1054},
		{0.4, 100, 1e6, 5926},
		{0.04, 100, 1e5, 593},
		{4, 100, 1e5, 1874},
		{0.4, 10, 1e3, 38},
		{0.4, 10, 1e4, 120},
		{0.4, 10, 1e5, 379},
	} {
		// The curve is flat at its peak, so a window that is a little off hardly
		// moves: after n losses it is still 1/√(1.4 n) away. Both sides are tried.
		for _, start := range []float64{0.25, 1} {
			p := newToyPath(t, fmt.Sprintf("cubic:fast=off,c=%g", row.c), time.Duration(row.rttMillis)*time.Millisecond, 0)
			for p.Window < start*row.window {
				p.tick()
			}
			p.loseOne()
			p.lossEvery = row.lossEvery
			cycle := time.Duration(float64(row.lossEvery) / row.window * float64(p.rtt))
			p.run(300*cycle, nil)
			near(t, fmt.Sprintf("mean window for %+v from %v", row, start), p.run(10*cycle, nil)*p.rtt.Seconds(), row.window, 0.07)
		}
	}
}

func TestCUBICConvergesFast(t *testing.T) {
	for spec, share := range map[string]float64{"cubic": 0.85, "cubic:fast=off": 1} {
		p, _ := cubicAt(t, spec)
		p.run(3*p.rtt, nil)
		p.loseOne()
		c := p.controller.(*cubic)
		near(t, spec+": W_max after a loss below the last", c.peak, share*c.prior, 1e-9)
	}
}

func TestHyStartEndsSlowStartWithoutALoss(t *testing.T) {
	const bdp = 1000
	for spec, ends := range map[string]bool{"cubic": true, "cubic:hystart=off": false} {
		p := newToyPath(t, spec, 100*time.Millisecond, 10*bdp)
		p.run(5*time.Second, nil)
		// The rise shows by twice the BDP, and five cautious rounds follow.
		threshold := p.controller.(*cubic).window.threshold
		if got := threshold > bdp && threshold < 3*bdp*math.Pow(1.25, 5); got != ends {
			t.Errorf("%s: slow start ends at %v packets", spec, threshold)
		}
	}
}

func TestHyStartThresholds(t *testing.T) {
	const ms = time.Millisecond
	for base, rise := range map[time.Duration]time.Duration{ms: 4 * ms, 80 * ms: 10 * ms, 600 * ms: 16 * ms} {
		var h hystart
		for i, step := range []struct {
			rtt             time.Duration
			packets, growth float64
		}{{base, 8, 1}, {base + rise - 1, 8, 1}, {base, 8, 1}, {base + rise, 7, 1}, {base, 8, 1}, {base + rise, 8, 0.25}, {base + rise - 1, 8, 1}} {
			if got := h.growth(&Feedback{MinRTT: step.rtt, Delivered: step.packets}, true); got != step.growth {
				t.Errorf("round %d from %v: growth %v, want %v", i, base, got, step.growth)
			}
		}
	}
}

func TestCUBICStandsStillWhileUnused(t *testing.T) {
	p, _ := cubicAt(t, "cubic")
	p.run(time.Second, nil)
	before := p.Window
	p.pause(time.Hour)
	p.supply = 0
	p.run(time.Minute, func() { p.supply = 2 })
	p.supply = math.Inf(1)
	p.run(3*p.rtt, nil)
	near(t, "window after a pause and a trickle", p.Window, before, 0.05)

	p = newToyPath(t, "cubic", 100*time.Millisecond, 0)
	p.supply = 0
	p.run(time.Minute, func() { p.supply = 2 })
	near(t, "slow start's window for a flight of 40", p.Window, 80, 0.01)
}

func TestCUBICUndoesSpuriousCuts(t *testing.T) {
	p, _ := cubicAt(t, "cubic")
	p.run(time.Second, nil)
	before := p.Window
	p.repairTime = p.rtt / 4
	p.loseOne()
	p.run(p.rtt/2, nil)
	near(t, "window after a packet came late", p.Window, before, 0.02)
	p.timeOut()
	near(t, "window after a timeout", p.Window, 1, 0)
	p.run(p.rtt, nil)
	near(t, "window once the flight proved whole", p.Window, before, 0.02)
}

func TestCUBICStartsAFlatCurveAfterATimeout(t *testing.T) {
	p, _ := cubicAt(t, "cubic")
	p.run(time.Second, nil)
	before := p.Window
	p.lossEvery = p.f.Next
	p.timeOut()
	p.run(p.rtt, nil)
	p.lossEvery = 0
	p.run(2*time.Second, nil)
	near(t, "window", p.Window, 0.7*before, 0.03)
}

func TestCUBICTakesAMarkForALoss(t *testing.T) {
	d := drive(t, "cubic:ecn=on,window=100")
	d.update(SYN, Feedback{Sent: 100, Marked: 1})
	if near(t, "window", d.Window, 70, 1e-9); !d.ECN {
		t.Error("ECN is off")
	}
}
