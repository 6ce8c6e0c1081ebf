package engine

import (
	"fmt"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
	"github.com/xdpudt/xdpudt/pacing"
)

const (
	// pacingSlack covers a late wake-up. Making up for more would fill the
	// path's queue behind the controller's back.
	pacingSlack = 2 * time.Millisecond
	// For shortBurstsFor after any retransmission, a rate cap and a host that
	// pauses keep to bursts that a shallow queue can take.
	shortBurstsFor = 10 * time.Second
	// pairInterval is the distance between probe pairs, in packets.
	pairInterval = 16
)

// sender is the sending half of a connection. write.go has the application's side
// of it, transmit.go its bursts, and feedback.go what it learns from the peer.
type sender struct {
	sendQueue
	congestion congestion
	recovery   recovery
	pacer      pacing.Pacer
	caps       rateCaps
	credit     credit
	pauses     pauses
	backlog    backlog
	mtu        mtuSearch
	gso        gsoCheck
	acks       *acknowledger

	lastAck lastAck
	ack2    uint32
	ack2Due bool

	shortBurstsUntil time.Duration
	linkFull         bool // at the last burst
	// limit has held the sender back since limitSince.
	limit      Limit
	limitSince time.Duration
	limited    LimitTimes
}

func (s *sender) init(now time.Duration, p *path, acks *acknowledger) {
	s.path, s.acks = p, acks
	s.buf = buffer.NewSend(buffer.Owner{Budget: p.cfg.SendBudget, Messages: p.session.Messages, Wake: p.cfg.Wake}, p.payloadBytes)
	s.buf.Defer(p.session.Messages && p.session.Extended) // until an ACK says otherwise
	if !p.session.Unproved {
		s.peerLimit = initialWindow(p.packetBytes(), p.session.PeerWindow)
	}
	s.congestion.path, s.caps.path = p, p
	s.recovery = recovery{path: p, q: &s.sendQueue, congestion: &s.congestion}
	s.credit.init(now, &s.sendQueue)
	s.backlog.limitBytes = minBacklogBytes
	s.mtu = mtuSearch{path: p, nextAt: Never}
	s.limitSince = now
	s.SetMaxRate(now, p.cfg.MaxBytesPerSecond)
	s.SetController(now, p.cfg.Controller)
}

func (s *sender) inFlight() float64 {
	return s.packetsSince(s.reached) + float64(s.recovery.inFlight.Len())
}

// SetController replaces the congestion controller, which starts afresh.
func (s *sender) SetController(now time.Duration, controller cc.Controller) {
	s.congestion.start(now, controller)
	s.programPacer(now)
}

// SetMaxRate caps new payload. Zero lifts the cap.
func (s *sender) SetMaxRate(now time.Duration, bytesPerSecond float64) {
	s.cfg.MaxBytesPerSecond = bytesPerSecond
	s.caps.pacer.SetRate(now, bytesPerSecond)
}

// Rebook gives up what the connection has booked of a shared cap whose rate has changed.
func (s *sender) Rebook() { s.caps.unbook() }

// ECN reports whether packets should leave marked ECN-capable.
func (s *sender) ECN() bool { return s.congestion.decision.ECN && s.session.Extended }

// WithoutGSO reports whether the next Transmit's packets must leave without GSO.
func (s *sender) WithoutGSO(now time.Duration) bool { return s.gso.off(now, &s.sendQueue) }

// Paced reports whether only the clock holds the next data back.
func (s *sender) Paced() bool { return s.limit == LimitPacing || s.limit == LimitRateCap }

// PacedTime returns how long the pacer and the rate caps need for the unsent bytes.
func (s *sender) PacedTime() time.Duration {
	return max(s.congestion.timeFor(s.unsentBytes()), s.caps.timeFor(s.unsentBytes()))
}

// programPacer follows each of the controller's decisions.
func (s *sender) programPacer(now time.Duration) {
	s.pacer.SetRate(now, s.congestion.decision.Rate*float64(s.packetBytes()))
	s.setSlack(now)
}

// setSlack says how much lateness the pacers make up for.
func (s *sender) setSlack(now time.Duration) {
	var owed, capOwed time.Duration
	if s.pauses.habitual() {
		packets := afterPausePackets
		if now < s.shortBurstsUntil {
			packets = cautiousAfterPausePackets
		}
		owed, capOwed = s.congestion.timeFor(packets*s.payloadBytes), capSlack
	}
	s.pacer.Slack, s.pacer.Grain = max(pacingSlack, owed), max(s.cfg.TimerGrain, owed)
	s.caps.pacer.Slack, s.caps.pacer.Grain = capSlack, max(s.cfg.TimerGrain, capOwed)
}

// chargeLimit books the time since the last call to whatever held the sender back.
func (s *sender) chargeLimit(now time.Duration) {
	lost := s.lostToPause(now)
	s.limited[LimitHost] += lost
	s.limited[s.limit] += now - s.limitSince - lost
	s.limitSince = now
}

// lostToPause returns how much of that time the host has lost for good.
func (s *sender) lostToPause(now time.Duration) time.Duration {
	if s.limit < LimitPacing || s.linkFull || now == s.limitSince {
		return 0
	}
	held, due := s.nextSend()
	late := now - min(max(due, s.limitSince), now)
	if s.pauses.observe(now, now-s.limitSince, late) {
		s.setSlack(now)
	}
	if held == LimitRateCap {
		return s.pauses.lose(late - capSlack)
	}
	return s.pauses.lose(late - s.pacer.Slack)
}

// timerWake spares a sender that waits for a stalled reader its empty ticks.
func (s *sender) timerWake() time.Duration {
	switch {
	case s.congestion.news || !s.session.Extended || !s.peerWindowShut():
		return min(s.controllerWake(), s.recovery.wake())
	case s.recovery.parked():
		return Never
	}
	return s.recovery.wake()
}

func (s *sender) controllerWake() time.Duration {
	switch k := &s.congestion; {
	case k.news && k.decision.Eager:
		return 0
	case k.minBurst > 1 && s.acked == s.next && s.Unacked() && !k.news:
		// A host with many active senders cannot afford empty ticks. The next burst brings one.
		if s.credit.blocked() {
			return Never
		}
		return max(k.tickAt, s.pacer.Next())
	case k.news || s.Unacked():
		return k.tickAt
	}
	return Never
}

func (s *sender) runController(now time.Duration) {
	if now < s.controllerWake() {
		return
	}
	if s.congestion.tick(now) {
		s.backlog.onTick(s.offset)
	}
	s.chargeLimit(now)
	s.congestion.update(now, &s.sendQueue, s.inFlight(), &s.limited)
	s.programPacer(now)
}

// settleCredit follows whatever may have changed the packets in flight, or used a grant.
func (s *sender) settleCredit(now time.Duration) {
	wants := s.credit.asked && !s.ended()
	if wants && !s.credit.holder.Waiting() {
		_, at := s.nextSend()
		wants = at <= now // otherwise the grant would lie unused
	}
	s.credit.settle(now, s.recovery.progressAt, wants)
}

// announceFin tells an xdpudt peer of the end of our stream once its last packet has left.
func (s *sender) announceFin(now time.Duration) {
	if s.writeClosed && !s.finSent && s.session.Extended && s.unsentBytes() == 0 && s.lostBytes == 0 {
		s.finSent = true
		if s.acked == s.next {
			s.recovery.restart(now)
		}
		s.acks.ping()
	}
}

// onFlags takes what an extended ACK says about our stream.
func (s *sender) onFlags(flags wire.Flags) {
	held := s.buf.Held()
	s.buf.Defer(flags&wire.FlagAway != 0)
	if !held {
		s.AwaitSpace()
	}
	if flags&wire.FlagFinished != 0 && s.finSent && !s.Unacked() {
		s.finAcked = true
	}
}

// end gives up whatever is not acknowledged.
func (s *sender) end(err error) {
	if s.ended() {
		return
	}
	s.sendErr, s.lostBytes = err, s.unackedBytes()
	if s.lostBytes > 0 {
		s.sendErr = fmt.Errorf("%w; %d bytes were not acknowledged", err, s.lostBytes)
	}
	s.buf.Abandon()
	s.records, s.outbox = buffer.Ring[record]{}, outbox{}
	s.acked, s.reached = s.next, s.next
	s.offset = s.buf.End()
	s.recovery.reset()
	s.ack2Due, s.mtu.nextAt = false, Never
}

func (s *sender) trim() {
	s.buf.Trim()
	s.records.Trim()
	s.outbox.messages.Trim()
	s.recovery.lost.Trim()
	s.recovery.inFlight.Trim()
	s.recovery.unconfirmed.Trim()
	s.backlog.limitBytes = minBacklogBytes
}
