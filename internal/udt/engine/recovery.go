package engine

import (
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/buffer"
)

const (
	// minTimeout keeps a scheduling hiccup on a short path from counting as a
	// retransmission timeout. It is TCP's figure.
	minTimeout = 200 * time.Millisecond
	// pingsPerExpiry keep the doubling timer from adding as much again to an outage.
	pingsPerExpiry = 4
	// parkAfter pings have found a window shut before a sender is parked.
	parkAfter = 6
	// maxGuess bounds the packets resent to a plain peer on a guess.
	maxGuess = 1024
)

type retransmission struct {
	packet uint64
	sentAt time.Duration
	bytes  uint16
}

// recovery keeps the packets that were lost, and runs the probe timeout.
//
// With an xdpudt peer the timeout only sends a ping, and the peer's NAKs say
// what is missing, so no packet is resent on a guess. libudt sends each NAK
// once, so for a plain peer the timer watches the first unacknowledged packet.
type recovery struct {
	*path
	q          *sendQueue
	congestion *congestion

	lost     buffer.Ring[uint64] // packets to retransmit
	forced   int                 // how many of them may ignore the window
	inFlight buffer.Ring[retransmission]
	// passedBytes of retransmissions have left the network since the controller was told.
	passedBytes uint64

	timerFrom  time.Duration // the last progress or expiry
	progressAt time.Duration
	stuckSince time.Duration // since when acked has stood still under an open window
	pingedAt   time.Duration
	expiries   int // in a row

	// The rest serves plain peers only.
	unconfirmed     buffer.Ring[retransmission]
	resentBelow     uint64 // no packet from here on has been resent
	inferredAt      time.Duration
	guess, guessEnd uint64 // the size of the last guess, and the packet after it
}

func (r *recovery) reset() {
	*r = recovery{path: r.path, q: r.q, congestion: r.congestion, progressAt: r.progressAt}
}

func (r *recovery) progress(now time.Duration) {
	r.timerFrom, r.progressAt = now, now
	r.expiries = 0
}

func (r *recovery) restart(now time.Duration) {
	r.progress(now)
	r.stuckSince = now
}

// onAcked follows an advance of the cumulative acknowledgement.
func (r *recovery) onAcked(now time.Duration) {
	for r.lost.Len() > 0 && *r.lost.At(0) < r.q.acked {
		r.lost.Pop()
	}
	r.restart(now)
}

// pass stops counting the retransmissions sent before t as in flight.
func (r *recovery) pass(t time.Duration) {
	for r.inFlight.Len() > 0 && r.inFlight.At(0).sentAt < t {
		r.passedBytes += uint64(r.inFlight.Pop().bytes)
	}
}

func (r *recovery) takePassed() (bytes uint64) {
	bytes, r.passedBytes = r.passedBytes, 0
	return bytes
}

// markLost reports whether packet n was not waiting for its retransmission already.
func (r *recovery) markLost(n uint64) bool {
	rec := r.q.record(n)
	if rec.queued {
		return false
	}
	rec.queued = true
	r.lost.Push(n)
	return true
}

// nextLost returns the packet to retransmit next. Its record is nil if there is none.
func (r *recovery) nextLost() (uint64, *record) {
	for ; r.lost.Len() > 0; r.lost.Pop() {
		if n := *r.lost.At(0); n >= r.q.acked && r.q.record(n).queued {
			return n, r.q.record(n)
		}
	}
	return 0, nil
}

// onRetransmitted follows the sending of what nextLost returned.
func (r *recovery) onRetransmitted(now time.Duration, n uint64, rec *record) {
	r.lost.Pop()
	rec.markResent(now)
	r.inFlight.Push(retransmission{n, now, rec.size})
	if !r.session.Extended {
		r.unconfirmed.Push(retransmission{n, now, rec.size})
		r.resentBelow = max(r.resentBelow, n+1)
	}
}

// parked reports whether the peer's window has been shut for so long that only
// the keep-alives ask after it. The peer announces its opening, and repeats that.
func (r *recovery) parked() bool {
	return r.session.Extended && r.q.peerWindowShut() && r.expiries >= parkAfter
}

func (r *recovery) wake() time.Duration {
	at := r.expiryAt()
	if at == Never || r.expiries < 2 || !r.session.Extended || r.q.peerWindowShut() {
		return at
	}
	return min(at, r.pingedAt+max(r.hostRTT.least, (at-r.timerFrom)/pingsPerExpiry+1))
}

func (r *recovery) expiryAt() time.Duration {
	q := r.q
	if !q.awaitsPeer() {
		return Never
	}
	wait := r.probeTimeout(r.expiries)
	if r.session.Extended || r.expiries > 0 || q.acked == q.next {
		return r.timerFrom + wait
	}
	// ACKs that advance every SYN prove nothing lost, however long the queue.
	return max(q.record(q.acked).sentAt+wait, r.timerFrom+3*cc.SYN)
}

// check runs the probe timeout, and reports whether the peer is to be pinged.
func (r *recovery) check(now time.Duration) (ping bool) {
	q := r.q
	if !r.session.Extended {
		r.pass(now - r.hostRTT.mean())
		for r.unconfirmed.Len() > 0 && r.unconfirmed.At(0).packet < q.acked {
			r.unconfirmed.Pop()
		}
	}
	if now < r.wake() {
		return false
	}
	r.pingedAt = now
	if now < r.expiryAt() {
		return true
	}
	r.timerFrom = now
	r.expiries++
	if q.peerWindowShut() {
		r.stuckSince = now
	} else if q.acked < q.next && r.expiries >= 2 && now-r.progressAt >= minTimeout {
		// Earlier expiries are tail probes, which TCP does not count either.
		r.traffic.Timeouts++
		r.congestion.feedback.Timeout, r.congestion.news = true, true
	}
	q.outbox.dropSent = false
	if !r.session.Extended && q.acked < q.next {
		r.guessLosses(now)
	}
	return r.session.Extended
}

// guessLosses resends to a plain peer whose acknowledgements have stopped.
// The first unacknowledged packet leads, since a full queue drops the end of a
// burst and only that packet can advance the ACK.
func (r *recovery) guessLosses(now time.Duration) {
	q := r.q
	r.markLost(q.acked)
	// The tail may be lost: its last packet makes the peer NAK the rest.
	if q.reached < q.next {
		r.markLost(q.next - 1)
	}
	r.forced = r.lost.Len()

	// A NAK was lost, for a gap of unknown length: double the guess until it is passed.
	if q.oldestResends() == 0 {
		if q.acked > r.guessEnd {
			r.guess = 0
		}
		r.guess = min(max(1, 2*r.guess), maxGuess)
		r.guessEnd = min(q.acked+r.guess, q.next)
		for n := q.acked; n < r.guessEnd; n++ {
			r.markLost(n)
		}
		if q.acked < q.reached {
			r.congestion.onLoss(q.acked)
		}
	}
	// A retransmission was lost. The later ones are hidden behind it, and finding
	// them one by one would cost a round trip each. Once is enough per standstill.
	due := now - r.probeTimeout(0)
	for r.expiries == 1 && r.unconfirmed.Len() > 0 && r.unconfirmed.At(0).sentAt <= due {
		old := r.unconfirmed.Pop()
		if old.packet >= q.acked && q.record(old.packet).sentAt == old.sentAt {
			r.markLost(old.packet)
		}
	}
}
