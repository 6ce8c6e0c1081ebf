package loop

import "time"

const (
	// lingerTime is about what it costs to wake a thread on an idle core.
	lingerTime = 50 * time.Microsecond
	// After freeFailures, each further one doubles the waits that go without, up to 2^mostDoublings.
	freeFailures, mostDoublings = 3, 7
)

// takeWritten tells a conversation from a slow stream, whose packets would
// also come in time to keep a core polling.
func (l *Loop) takeWritten() bool { return l.written.Swap(false) }

// lingering polls for a moment before a wait that follows a write, for as long
// as that tends to spare the wait.
type lingering struct {
	until          time.Duration // zero unless under way
	skip, failures int
}

// begin starts to linger, unless this is a wait to skip.
func (g *lingering) begin(now time.Duration) {
	if g.skip > 0 {
		g.skip--
	} else {
		g.until = now + lingerTime
	}
}

// paid notes that what was waited for has come.
func (g *lingering) paid() {
	if g.until != 0 {
		g.until, g.failures = 0, max(g.failures-1, 0)
	}
}

// goesOn reports whether to poll again.
func (g *lingering) goesOn(now time.Duration) bool {
	if g.until != 0 && now >= g.until {
		g.until, g.failures = 0, min(g.failures+1, freeFailures+mostDoublings)
		g.skip = 1<<max(g.failures-freeFailures, 0) - 1
	}
	return g.until != 0
}
