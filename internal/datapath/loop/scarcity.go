package loop

import "time"

const (
	// A pause that ends lateBy, which is most of Go's time slice, after it should
	// has waited for a P. One that ends within promptBy has not.
	lateBy, promptBy = 8 * time.Millisecond, 4 * time.Millisecond
	// A loop that is starvedBy late does not poll: if Go preempted it in a turn,
	// its lock would keep the stand-in out for as long again.
	starvedBy = time.Second
	// Ps are scarce while late pauses lead prompt ones by scarceLead. The lead goes up to mostLead.
	scarceLead, mostLead = 2, 4
)

// scarcity finds out whether other goroutines keep every P busy. Any pause then
// lasts a time slice, however short it was to be. So a loop with bulk traffic
// polls through its short waits, and gives up its P once a slice as the others do.
type scarcity struct{ lead int }

func (s *scarcity) on() bool { return s.lead >= scarceLead }

// note takes a pause, which an event may have ended before it was due to.
func (s *scarcity) note(began, due, ended time.Duration) {
	switch {
	case ended-due >= starvedBy:
		s.lead = 0
	case ended-due >= lateBy:
		s.lead = min(s.lead+1, mostLead)
	case ended-began < promptBy, (ended - due).Abs() < promptBy:
		s.lead = max(s.lead-1, 0)
	}
}

// resumed follows a sleep or a yield of the loop's goroutine.
func (l *Loop) resumed(began, now time.Duration) {
	if l.scarcity.note(began, max(l.sleepUntil, began), now); l.scarcity.on() {
		l.stream.bannedUntil = now + driveBan // a driver would lose its P at each nap
	}
	if now-began >= lateBy {
		l.traffic.yieldedAt = now // the others have had their turn
	}
}

// Late reports whether the loop's pauses last a time slice each. It is for a task that is taking its turn.
func (p *Port) Late() bool { return p.loop.scarcity.on() }
