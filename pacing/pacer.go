// Package pacing decides when the next packets may leave. It reads no clock:
// times are durations since any origin that the caller keeps to.
package pacing

import "time"

const (
	// catchUp is how much faster than its rate a late sender may go.
	catchUp = 1.25
	// idleBytes is the credit left to a sender that paused, so that a few
	// small writes in a row all leave at once.
	idleBytes = 3000
)

// Pacer spaces bursts so that they average a rate. A sender that wakes late
// makes up the time gradually, never in one long burst. The zero Pacer holds
// nothing back.
type Pacer struct {
	// Slack is the most lateness that is made up for. The default is none.
	Slack time.Duration
	// Grain is the step of a coarse timer. What falls due within one may leave together.
	Grain time.Duration

	nsPerByte float64
	due       time.Duration // where the average rate puts the next burst
	soonest   time.Duration // where the catch-up rate puts it
}

// SetRate changes the rate, also for a wait in progress. Zero means no limit.
func (p *Pacer) SetRate(now time.Duration, bytesPerSecond float64) {
	nsPerByte := 0.0
	if bytesPerSecond > 0 {
		nsPerByte = float64(time.Second) / bytesPerSecond
	}
	if nsPerByte == p.nsPerByte {
		return
	}
	if p.nsPerByte == 0 || nsPerByte == 0 {
		p.due, p.soonest = now, now
	} else {
		p.due = rescale(now, p.due, nsPerByte/p.nsPerByte)
		p.soonest = rescale(now, p.soonest, nsPerByte/p.nsPerByte)
	}
	p.nsPerByte = nsPerByte
}

func rescale(now, t time.Duration, by float64) time.Duration {
	if t <= now {
		return t
	}
	return now + time.Duration(float64(t-now)*by)
}

// Next returns the earliest time for the next burst.
func (p *Pacer) Next() time.Duration { return max(p.due, p.soonest) }

// Charge records a burst that left at now.
func (p *Pacer) Charge(now time.Duration, bytes int) {
	cost := float64(bytes) * p.nsPerByte
	p.due = max(p.due, now-p.Slack) + time.Duration(cost+0.5)
	quick := time.Duration(cost / catchUp)
	p.soonest = max(p.soonest, now-max(quick, p.Grain)) + quick
}

// Resume tells the pacer that the sender had nothing to send until now, so
// that the pause is not taken for lateness.
func (p *Pacer) Resume(now time.Duration) {
	p.due = max(p.due, now-time.Duration(idleBytes*p.nsPerByte))
}

// Behind reports whether the average rate would allow another burst already.
func (p *Pacer) Behind(now time.Duration) bool { return p.due <= now }

// maxBurst is the longest burst that Burst returns, in packets.
const maxBurst = 64

// Burst returns how many packets to send back to back at a rate: a quarter of
// a millisecond's worth, which queues little and saves wake-ups. Slow senders
// get up to a millisecond's worth, so that CPU use falls with the rate.
// The result is 1 to 64, and 64 for a rate of zero, which means no limit.
func Burst(packetsPerSecond float64) int {
	if packetsPerSecond <= 0 {
		return maxBurst
	}
	perMillisecond := packetsPerSecond / 1000
	return int(min(max(perMillisecond/4, min(perMillisecond, 8), 1), maxBurst))
}
