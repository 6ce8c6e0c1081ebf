package engine

import "time"

// latePackets may leave together after a driver's long pause. That is one of the
// longest bursts, and carries 36 Mbit/s if the pauses last 20 ms. A shallow queue
// cannot take it, so for shortBurstsFor after any repair it is cautiousLatePackets,
// which is TCP's initial window, a burst that every path has to bear.
const latePackets, cautiousLatePackets = 64, 10

const (
	// minPause is half of a time slice of Go's scheduler. A burst that leaves so late has met a pause.
	minPause = 5 * time.Millisecond
	// habitualPauses in a row are no hiccup. A row ends once bursts have left on time
	// for maxPunctual, or pauseMemory has passed.
	habitualPauses           = 3
	maxPunctual, pauseMemory = 40 * time.Millisecond, time.Second
)

// lateness is for a driver that gets the CPU only now and then. The pacer would let
// one burst out each time, and the controller would take that for the path's rate.
type lateness struct {
	pauses   int           // in a row
	pausedAt time.Duration // when the last one ended
	punctual time.Duration // for how long bursts have left on time since
	// lost is the time that the pacer could not make up, and no report has covered yet.
	lost time.Duration
}

// on reports whether the host pauses as a rule.
func (l *lateness) on() bool { return l.pauses >= habitualPauses }

// observe takes a stretch in which only the clock held data back, and which
// ended with a pause. It reports whether that changed the verdict.
func (l *lateness) observe(now, stretch, pause time.Duration) bool {
	was := l.on()
	if pause < minPause {
		// A slow sender sleeps through most of a stretch, which shows nothing of its host.
		l.punctual += min(stretch, minPause)
	}
	if l.punctual > maxPunctual || now-l.pausedAt > pauseMemory+pause {
		*l = lateness{}
	}
	if pause >= minPause {
		l.pauses = min(l.pauses+1, habitualPauses)
		l.pausedAt, l.punctual = now, 0
	}
	return l.on() != was
}

// setSlack follows each of the controller's decisions.
func (c *Conn) setSlack(now time.Duration) {
	s := &c.sender
	var owed, capOwed time.Duration
	if s.late.on() {
		packets := latePackets
		if now < s.shortBurstsUntil {
			packets = cautiousLatePackets
		}
		owed, capOwed = c.pacedTime(packets*s.payloadBytes), capSlack
	}
	s.pacer.Slack, s.pacer.Grain = max(pacingSlack, owed), max(c.cfg.TimerGrain, owed)
	s.capPacer.Slack, s.capPacer.Grain = capSlack, max(c.cfg.TimerGrain, capOwed)
}

// pacedTime returns what so much payload takes at the controller's rate, if it has one.
func (c *Conn) pacedTime(bytes int) time.Duration {
	rate := c.control.decision.Rate
	if rate == 0 {
		return 0
	}
	return time.Duration(float64(bytes) / float64(c.sender.payloadBytes) / rate * float64(time.Second))
}

// loseTime returns how much of the time since the last burst the driver has lost for good.
func (c *Conn) loseTime(now time.Duration) time.Duration {
	s := &c.sender
	if s.limit < LimitPacing || s.refused || now == s.limitSince {
		return 0
	}
	held, due := c.nextSend()
	pause := now - min(max(due, s.limitSince), now)
	if s.late.observe(now, now-s.limitSince, pause) {
		c.setSlack(now)
	}
	if !s.late.on() {
		return 0
	}
	slack := s.pacer.Slack
	if held == LimitRateCap {
		slack = capSlack
	}
	lost := max(pause-slack, 0)
	s.late.lost += lost
	return lost
}

// withoutLostTime shortens the time that some bytes took to arrive by what the driver lost while it sent them.
func (c *Conn) withoutLostTime(bytes int, sentOver, arrivedOver time.Duration) time.Duration {
	late := &c.sender.late
	if late.lost == 0 {
		return arrivedOver
	}
	paced := c.pacedTime(bytes)
	lost := min(late.lost, max(sentOver-paced, 0))
	late.lost -= lost
	return max(arrivedOver-lost, min(arrivedOver, paced))
}
