package loop

import "time"

const (
	// lingerTime is about what it costs to wake a thread on an idle core.
	lingerTime = 50 * time.Microsecond
	// mostSkipped waits follow lingering that keeps coming to nothing.
	mostSkipped = 255
)

// lingering polls for a moment before a wait in a conversation, for as long as
// that tends to spare the wait.
type lingering struct {
	until         time.Duration // zero unless under way
	skip, backoff int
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
		g.until, g.backoff = 0, g.backoff/2
	}
}

// goesOn reports whether to poll again.
func (g *lingering) goesOn(now time.Duration) bool {
	if g.until != 0 && now >= g.until {
		g.until, g.backoff = 0, min(2*g.backoff+1, mostSkipped)
		g.skip = g.backoff
	}
	return g.until != 0
}
