package udplink

import (
	"testing"
	"time"
)

// fakeClocks are read with a delay between the two, as under preemption.
type fakeClocks struct {
	now, offset time.Duration
	delays      []time.Duration
}

func (f *fakeClocks) read() (time.Duration, int64) {
	now := f.now
	if len(f.delays) > 0 {
		f.now, f.delays = f.now+f.delays[0], f.delays[1:]
	}
	return now, f.wall()
}

func (f *fakeClocks) wall() int64 { return int64(f.now + f.offset) }

func TestPreemptionIsNotAStep(t *testing.T) {
	f := &fakeClocks{now: time.Hour, offset: 500000 * time.Hour, delays: []time.Duration{time.Millisecond}}
	c := newStampClock(f.read)
	want, wall := f.now, f.wall()
	for _, delay := range []time.Duration{0, time.Microsecond, 5 * time.Millisecond} {
		f.delays = []time.Duration{delay, delay}
		c.observe(false)
		if got := c.convert(wall); got != want {
			t.Errorf("after a delay of %v: got %v, want %v", delay, got, want)
		}
	}
}

func TestWallClockStepNeverGivesAWrongStamp(t *testing.T) {
	for _, step := range []time.Duration{time.Hour, -time.Hour, time.Millisecond, -time.Millisecond} {
		for _, drains := range []bool{true, false} {
			f := &fakeClocks{now: 10 * time.Hour, offset: 500000 * time.Hour}
			c := newStampClock(f.read)
			queued := f.wall()
			f.now, f.offset = f.now+5*time.Millisecond, f.offset+step
			for _, drained := range []bool{false, drains} {
				c.observe(drained)
				if got := c.convert(queued); got != 0 {
					t.Errorf("step %v: a stamp from before it became %v", step, got)
				}
			}
			if !drains {
				f.now += maxDoubt
			}
			c.observe(false)
			if got := c.convert(f.wall() - 7); got != f.now-7 {
				t.Errorf("step %v: a stamp from after it is %v, want %v", step, got, f.now-7)
			}
		}
	}
}
