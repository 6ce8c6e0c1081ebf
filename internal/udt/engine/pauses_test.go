package engine

import (
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/cc"
)

// The simulator's tests have whole transfers from hosts that pause.

func TestOnlyRepeatedPausesLengthenTheBursts(t *testing.T) {
	// longest returns the most packets that leave at one instant, around pauses with so much running between.
	longest := func(pauses int, running time.Duration) (most int) {
		p := newPair(t, setup{payload: 100, rtt: time.Millisecond, controller: func() cc.Controller { return steady{Rate: 2000} }})
		p.toWriteAll(1 << 20)
		p.run(time.Second, nil)
		for range pauses {
			p.now += 20 * time.Millisecond
			before := p.a.traffic.PacketsSent
			p.run(0, nil)
			most = max(most, int(p.a.traffic.PacketsSent-before))
			p.run(running, nil)
		}
		return most
	}
	if one, rare, many := longest(1, 0), longest(10, 100*time.Millisecond), longest(10, 5*time.Millisecond); one > 6 || rare > 6 || many < 30 {
		t.Errorf("bursts of %d packets after one pause, %d after rare ones and %d after frequent ones", one, rare, many)
	}
}

func TestAFullLinkIsNoPause(t *testing.T) {
	p := newPair(t, setup{})
	p.a.refuse = func() bool { return true }
	p.toWriteAll(100_000)
	p.a.serve()
	for range 10 {
		p.now += 20 * time.Millisecond
		p.a.transmit()
	}
	if p.a.pauses.habitual() {
		t.Error("the host is taken to pause")
	}
}

func TestASenderThatPausesSavesUpNoCapBehindAShutWindow(t *testing.T) {
	const perSecond = 10_000
	p := newPair(t, setup{rtt: time.Millisecond, payload: 100, window: 2000, controller: func() cc.Controller { return steady{} }})
	p.a.SetMaxRate(p.now, perSecond*float64(p.payload))
	p.a.toWrite, p.b.paused = make([]byte, 1<<20), true
	p.run(time.Second, nil)
	before := p.a.traffic.PacketsSent
	p.b.paused, p.a.pauses = false, pauses{count: habitualPauses, endedAt: p.now}
	p.a.setSlack(p.now)
	p.run(20*time.Millisecond, nil)
	if sent := p.a.traffic.PacketsSent - before; sent == 0 || sent > perSecond/40 {
		t.Errorf("%d packets left in 20 ms", sent)
	}
}

func TestNoTimeIsLostBeforeAnythingIsDue(t *testing.T) {
	c := newPair(t, setup{controller: func() cc.Controller { return steady{Rate: 1} }}).a
	c.pauses.count = habitualPauses
	c.limit, c.limitSince = LimitPacing, 0
	if lost := c.lostToPause(30 * time.Second); lost != 0 { // soon after boot, and so within the pacer's slack of zero
		t.Errorf("lost %v", lost)
	}
}
