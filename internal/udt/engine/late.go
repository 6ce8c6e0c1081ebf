package engine

import "time"

// latePackets may leave together after a driver's long pause. That is one of the
// longest bursts, and carries 36 Mbit/s if the pauses last 20 ms. A shallow queue
// cannot take it, so for shortBurstsFor after any repair it is cautiousLatePackets,
// which is TCP's initial window, a burst that every path has to bear.
const latePackets, cautiousLatePackets = 64, 10

// lateness is for a driver that gets the CPU only now and then. The pacer would let
// one burst out each time, and the controller would take that for the path's rate.
type lateness struct {
	on bool
	// lost is the time that the pacer could not make up, and no report has covered yet.
	lost time.Duration
}

// SetDriverLate says whether each of the driver's pauses lasts a time slice or more.
func (c *Conn) SetDriverLate(now time.Duration, late bool) {
	if c.sender.late.on != late {
		c.sender.late = lateness{on: late}
		c.setSlack(now)
	}
}

// setSlack follows each of the controller's decisions.
func (c *Conn) setSlack(now time.Duration) {
	s := &c.sender
	var owed, capOwed time.Duration
	if s.late.on {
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
	if !s.late.on || s.limit < LimitPacing {
		return 0
	}
	held, due := c.nextSend()
	slack := s.pacer.Slack
	if held == LimitRateCap {
		slack = capSlack
	}
	lost := max(now-min(max(due, s.limitSince), now)-slack, 0)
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
