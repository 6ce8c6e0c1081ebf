package loop

import (
	"testing"
	"time"
)

func TestOnlyRepeatedLateWakeupsShowStarvation(t *testing.T) {
	const ms = time.Millisecond
	type sleep struct{ asked, took time.Duration }
	var (
		late  = sleep{batchDelay, 12 * ms}
		yield = sleep{0, 20 * time.Microsecond}
		woken = sleep{never / 2, 300 * ms}
		long  = sleep{50 * ms, 50*ms + batchDelay}
	)
	for name, c := range map[string]struct {
		sleeps  []sleep
		starved bool
	}{
		"one stall":                      {[]sleep{late}, false},
		"two in a row":                   {[]sleep{late, late}, true},
		"stalls between prompt wake-ups": {[]sleep{late, yield, late, yield, late}, false},
		"an event at an unknown time":    {[]sleep{late, woken, late, woken}, true},
		"one lucky yield":                {[]sleep{late, late, late, yield}, true},
		"the others have finished":       {[]sleep{late, late, late, late, late, late, yield, yield, yield}, false},
		"a slow sender's timers are met": {[]sleep{late, late, late, late, long, long, long}, false},
	} {
		var s sleepState
		now := time.Hour
		for _, sleep := range c.sleeps {
			s.began, s.until = now, now+sleep.asked
			now += sleep.took
			s.resumed(now)
		}
		if s.starved() != c.starved {
			t.Errorf("%s: starved is %v", name, s.starved())
		}
	}
}

func TestAStarvedLoopSleepsOnlyThroughLongWaits(t *testing.T) {
	const now = time.Hour
	l := new(Loop)
	if !l.maySleep(now, now+batchDelay) {
		t.Error("a loop that has a P polls")
	}
	l.sleep.lead = maxLead
	if l.maySleep(now, now+shortWait) || !l.maySleep(now, now+2*shortWait) {
		t.Error("a starved loop does not tell a short wait from a long one")
	}
	l.sleep.countReceived(now, BulkPackets)
	if l.maySleep(now, never) {
		t.Error("a starved loop sleeps under bulk traffic")
	}
}

func TestOnlyBulkTrafficIsReadInBatches(t *testing.T) {
	for _, c := range []struct {
		name        string
		gap         time.Duration
		answerEvery int // packets
		batched     bool
	}{
		{"a train that is read packet by packet", 5 * time.Microsecond, 1000, true},
		{"quick exchanges of 4 KiB", 5 * time.Microsecond, 3, false},
		{"a slow stream", 120 * time.Microsecond, 1000, false},
	} {
		l := new(Loop)
		now, batched := time.Hour, false
		for i := 1; i <= 100; i++ {
			now += c.gap
			l.sleep.countReceived(now, 1)
			batched = batched || now < l.sleep.bulkUntil
			if i%c.answerEvery == 0 {
				l.noteShortWrite()
			}
		}
		if batched != c.batched {
			t.Errorf("%s: batched is %v", c.name, batched)
		}
	}
}

func TestBusyPollsThatFindNothingBecomeRare(t *testing.T) {
	p, err := newPoller()
	if err != nil {
		t.Fatal(err)
	}
	defer p.close()
	l := &Loop{poller: p}
	const writes = 10_000
	polls := 0
	for range writes {
		l.polling.until = 0
		l.noteShortWrite()
		if l.polling.until != 0 {
			polls++
			l.busyPoll(0)
		}
	}
	if rarest := writes >> maxDoublings; polls < rarest || polls > rarest+freeFailures+maxDoublings {
		t.Errorf("%d polls after %d writes", polls, writes)
	}
}
