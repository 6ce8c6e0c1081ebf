package loop

import (
	"testing"
	"time"
)

func TestOnlyRepeatedLatePausesShowScarcePs(t *testing.T) {
	const ms = time.Millisecond
	type pause struct{ asked, took time.Duration }
	late, yield, woken, long := pause{napTime, 12 * ms}, pause{0, 20 * time.Microsecond}, pause{never / 2, 300 * ms}, pause{50 * ms, 50*ms + napTime}
	for name, c := range map[string]struct {
		pauses []pause
		scarce bool
	}{
		"one stall":                        {[]pause{late}, false},
		"two in a row":                     {[]pause{late, late}, true},
		"stalls between prompt pauses":     {[]pause{late, yield, late, yield, late}, false},
		"an event at an unknown time":      {[]pause{late, woken, late, woken}, true},
		"one lucky yield":                  {[]pause{late, late, late, yield}, true},
		"the others have finished":         {[]pause{late, late, late, late, late, late, yield, yield, yield}, false},
		"a slow sender's timers are met":   {[]pause{late, late, late, late, long, long, long}, false},
		"the stand-in must have the turns": {[]pause{late, late, late, {napTime, 6 * time.Second}}, false},
	} {
		var s scarcity
		now := time.Hour
		for _, p := range c.pauses {
			s.note(now, now+p.asked, now+p.took)
			now += p.took
		}
		if s.on() != c.scarce {
			t.Errorf("%s: scarce is %v", name, s.on())
		}
	}
}

func TestALoopShortOfPsPollsForItsNextBurstAndYieldsOnceASlice(t *testing.T) {
	l := &Loop{scarcity: scarcity{mostLead}}
	now := time.Hour
	l.traffic.onlyP = true
	l.resumed(now-20*time.Millisecond, now)
	for began := now; ; now += napTime {
		l.traffic.pacedAt = now + napTime
		next := l.preparePause(now, l.traffic.pacedAt, noPause)
		if ran := now - began; ran == yieldEvery && next == yieldPause {
			break
		} else if ran == yieldEvery || next != noPause {
			t.Fatalf("pause %d after %v", next, ran)
		}
	}
	if l.traffic.pacedAt = now + 2*mostPacedNap; l.traffic.flows(now) {
		t.Error("it would poll for a slow sender")
	}
}
