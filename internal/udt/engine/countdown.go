package engine

import "time"

// countdownTries is the number of tries into which a timeout is divided.
const countdownTries = 8

// countdown is a timeout that is counted in tries, evenly spaced, of which the
// last falls at its end. While the host does not run the connection no try is
// made, so a pause of any length uses up one try and needs no correction.
type countdown struct {
	since   time.Duration // when the wait began
	tries   int
	triedAt time.Duration // when the latest try was due, or was made if the schedule had slipped
	// slipped adds one try, for the one that a pause used up.
	slipped bool
}

// done reports whether all tries have been made, of a wait that began at since.
func (d *countdown) done(since time.Duration) bool {
	return since <= d.since && (d.tries > countdownTries || d.tries == countdownTries && !d.slipped)
}

// tryAt returns when the next try is due. A zero timeout, or a since of Never, has none.
func (d *countdown) tryAt(since, timeout time.Duration) time.Duration {
	switch {
	case since == Never || timeout <= 0 || d.done(since):
		return Never
	case since <= d.since && d.tries > 0:
		since = d.triedAt
	}
	return after(since, max(timeout/countdownTries, 1))
}

// try reports whether a try is due, and counts it.
func (d *countdown) try(now, since, timeout time.Duration) bool {
	due := d.tryAt(since, timeout)
	if now < due {
		return false
	}
	if since > d.since {
		*d = countdown{since: since}
	}
	d.tries++
	d.triedAt = due
	if now-due >= timeout/countdownTries {
		d.triedAt, d.slipped = now, true
	}
	if d.done(since) {
		d.triedAt = now
	}
	return true
}

// endAt returns when the last try has had a given time for its answer, or Never.
func (d *countdown) endAt(since, answerTime time.Duration) time.Duration {
	if !d.done(since) {
		return Never
	}
	return after(d.triedAt, answerTime)
}
