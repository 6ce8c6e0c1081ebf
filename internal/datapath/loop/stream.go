package loop

import (
	"net/netip"
	"sync/atomic"
	"time"
)

// Bursts up to streamGap apart are a stream once they have gone on for
// streamAfter. Its age counts up to streamMemory.
const streamGap, streamAfter, streamMemory = 3 * napTime, 2 * time.Millisecond, 16 * time.Millisecond

// Role is the way in which a stream's packets go.
type Role uint8

// The roles.
const (
	Sending Role = iota
	Receiving
)

// stream finds the one task, if there is one, that has all of a loop's bulk traffic.
type stream struct {
	// task and role are those of the last burst.
	task      *Task
	role      Role
	age, last time.Duration
	// sole has the task, under its role, while it is a stream. It needs no lock.
	sole        [2]atomic.Pointer[Task]
	bannedUntil time.Duration
}

// burst notes a run of packets that is no request or answer.
func (s *stream) burst(now time.Duration, t *Task, role Role) {
	switch gap := now - s.last; {
	case t != s.task || role != s.role:
		s.interrupt()
		s.task, s.role, s.age = t, role, 0
	case gap <= streamGap:
		s.age = min(s.age+gap, streamMemory)
	default:
		s.age = max(s.age-gap, 0) // not all is forgotten for one preemption
	}
	if s.last = now; s.age < streamAfter || now < s.bannedUntil {
		t = nil
	}
	if s.sole[role].Load() != t {
		s.sole[role].Store(t)
	}
}

// interrupt holds until the next burst.
func (s *stream) interrupt() { s.sole[s.role].Store(nil) }

// ReceivedBurst is for a Handler that has given t a long run of packets from a host.
func (p *Port) ReceivedBurst(now time.Duration, t *Task, from netip.Addr) {
	p.loop.stream.burst(now, t, Receiving)
	p.sources.note(now, from)
}
