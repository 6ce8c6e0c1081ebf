package pacing_test

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/pacing"
)

const start = time.Hour

func TestTheRateHoldsDespiteLateWakeUps(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for _, bytesPerSecond := range []float64{125e3, 12.5e6, 1.25e9} {
		p := pacing.Pacer{Slack: 20 * time.Millisecond}
		p.SetRate(start, bytesPerSecond)
		burst, sent, now := 1500*pacing.Burst(bytesPerSecond/1500), 0, start
		for now < start+10*time.Second {
			p.Charge(now, burst)
			sent += burst
			if next := p.Next(); next > now {
				now = next + time.Duration(r.ExpFloat64()*float64(30*time.Microsecond))
			}
		}
		if got := float64(sent) / (now - start).Seconds(); math.Abs(got/bytesPerSecond-1) > 0.01 {
			t.Errorf("asked for %g bytes a second, got %g", bytesPerSecond, got)
		}
	}
}

func TestTheRateHoldsOnACoarseTimer(t *testing.T) {
	const bytesPerSecond = 125e6
	p := pacing.Pacer{Slack: 2 * time.Millisecond, Grain: time.Millisecond}
	p.SetRate(start, bytesPerSecond)
	burst, sent := 1500*pacing.Burst(bytesPerSecond/1500), 0
	for now := start; now < start+time.Second; now += time.Millisecond {
		for ; p.Next() <= now; sent += burst {
			p.Charge(now, burst)
		}
	}
	if math.Abs(float64(sent)/bytesPerSecond-1) > 0.01 {
		t.Errorf("sent %d bytes in a second", sent)
	}
}

func TestAStallIsMadeUpGraduallyAndOnlyInPart(t *testing.T) {
	p := pacing.Pacer{Slack: 10 * time.Millisecond}
	p.SetRate(start, 1e6) // a burst of 1000 bytes each millisecond
	resumed := start + time.Second
	bursts := map[time.Duration]int{}
	for now := resumed; now < resumed+time.Second; now = max(now, p.Next()) {
		p.Charge(now, 1000)
		for _, window := range []time.Duration{0, 8 * time.Millisecond, time.Second} {
			if now-resumed <= window {
				bursts[window]++
			}
		}
	}
	if bursts[0] > 2 || bursts[8*time.Millisecond] > 12 || bursts[time.Second] != 1010 {
		t.Errorf("bursts by time since the stall: %v", bursts)
	}
}

func TestAPauseEarnsNoCredit(t *testing.T) {
	p := pacing.Pacer{Slack: time.Second}
	p.SetRate(start, 1e6)
	now := start + time.Minute
	p.Resume(now)
	p.Charge(now, 100)
	if p.Next() > now {
		t.Error("a second small write has to wait")
	}
	p.Charge(now, 10_000)
	if wait := p.Next() - now; wait < 7*time.Millisecond {
		t.Errorf("waits only %v after 10 ms of data", wait)
	}
}

func TestANewRateShortensAWaitInProgress(t *testing.T) {
	var p pacing.Pacer
	p.SetRate(start, 1000)
	p.Charge(start, 1000)
	p.SetRate(start+500*time.Millisecond, 10_000)
	if got := p.Next() - start; got != 550*time.Millisecond {
		t.Errorf("next burst after %v", got)
	}
	p.SetRate(start+500*time.Millisecond, 0)
	p.Charge(start+500*time.Millisecond, 1e9)
	if got := p.Next() - start; got != 500*time.Millisecond {
		t.Errorf("with no limit, next burst after %v", got)
	}
}

func TestBurstFollowsTheRate(t *testing.T) {
	for packetsPerSecond, want := range map[float64]int{0: 64, 80: 1, 4000: 4, 8333: 8, 83_333: 20, 812_744: 64} {
		if got := pacing.Burst(packetsPerSecond); got != want {
			t.Errorf("Burst(%g) = %d, want %d", packetsPerSecond, got, want)
		}
	}
}
