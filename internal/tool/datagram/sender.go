package datagram

import (
	"context"
	"math"
	"sync"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/transport"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
	"github.com/xdpudt/xdpudt/pacing"
)

const (
	// grace lets a paced sender that woke late finish its count.
	grace = 2 * time.Millisecond
	// lateBurst is about how many overdue datagrams may leave together.
	lateBurst = 8
	// listenEvery is how often a paused sender looks for a sign of life.
	listenEvery = 5 * time.Millisecond
)

// Plan is one run of datagrams. It ends with Count or Length, whichever is not zero
// and comes first.
type Plan struct {
	Bytes int
	// PerSecond is zero for as many as the link takes.
	PerSecond float64
	Count     int64
	Length    time.Duration
	// Slack is the most lateness that is made up for.
	Slack time.Duration
}

// Sent is a Sender's totals.
type Sent struct {
	// Count is the datagrams that the link took, and so the next one's number.
	Count, Bytes int64
	// Paused is the time for which a silent peer held the sender back.
	Paused time.Duration
}

// Sender is the sending end of a stream, and its tap's user.
type Sender struct {
	Pattern Pattern
	Pulse   *Pulse
	// Patience, unless zero, is the longest silence of the peer that is sent into.
	Patience time.Duration
	// Wake is the tap's.
	Wake func()

	mu   sync.Mutex
	sent Sent
	run  *run // nil between two
}

// run is a Plan under way.
type run struct {
	bodyBytes, burst int
	pacer            pacing.Pacer
	left             int64
	// It ends at until if all is sent, and at giveUp anyway.
	until, giveUp time.Duration
	pausedAt      time.Duration
	done          chan struct{}
}

// Send carries out a plan, or as much of it as comes before ctx ends. A paced
// datagram owns the time up to the next one, so the last is waited out too.
func (s *Sender) Send(ctx context.Context, p Plan) {
	done := s.begin(mono.Now(), p)
	s.Wake()
	var overdue <-chan time.Time // for a connection that fails, and takes no more turns
	if p.Length > 0 {
		overdue = time.After(p.Length + time.Second)
	}
	select {
	case <-done:
	case <-overdue:
	case <-ctx.Done():
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.run = nil
}

func (s *Sender) begin(now time.Duration, p Plan) (done <-chan struct{}) {
	r := &run{
		bodyBytes: p.Bytes - wire.HeaderBytes, burst: pacing.Burst(p.PerSecond), pacer: pacing.Pacer{Slack: p.Slack},
		left: math.MaxInt64, until: never, giveUp: never, done: make(chan struct{}),
	}
	r.pacer.SetRate(now, p.PerSecond*float64(p.Bytes))
	if p.Count > 0 {
		r.left = p.Count
	}
	if p.Length > 0 {
		r.until, r.giveUp = now+p.Length, now+p.Length
		if p.PerSecond > 0 {
			r.left, r.giveUp = min(r.left, int64(min(math.Ceil(p.PerSecond*p.Length.Seconds()), 1<<62))), r.until+grace
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.run = r
	return r.done
}

// Sent returns the totals so far.
func (s *Sender) Sent() Sent {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.sent
}

// Receive implements transport.TapUser.
func (s *Sender) Receive(run []link.Packet) { s.Pulse.note(run[len(run)-1].Stamp) }

// Transmit implements transport.TapUser.
func (s *Sender) Transmit(now time.Duration, out transport.TapOutput) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.run
	if r == nil {
		return never
	}
	if r.pausedAt != 0 {
		s.sent.Paused += now - r.pausedAt
		r.pausedAt = 0
		r.pacer.Resume(now)
	}
	switch {
	case now >= r.giveUp || r.left == 0 && now >= min(r.pacer.Next(), r.until):
		close(r.done)
		s.run = nil
		return never
	case s.Patience > 0 && now-s.Pulse.Last() > s.Patience:
		r.pausedAt = now
		return min(now+listenEvery, r.giveUp)
	case now >= r.pacer.Next():
		// At a low rate a busy host's wake-ups are further apart than the datagrams.
		for first := s.sent.Count; s.sendBurst(now, r, out); {
			if s.sent.Count-first >= lateBurst || !r.pacer.Behind(now) {
				break
			}
		}
	}
	if r.left == 0 {
		return min(r.pacer.Next(), r.until)
	}
	return min(r.pacer.Next(), r.giveUp)
}

func (s *Sender) sendBurst(now time.Duration, r *run, out transport.TapOutput) (whole bool) {
	stamp, first := wire.Micros(now/tick), s.sent.Count
	number, end := first, first+min(int64(r.burst), r.left)
	for number < end && out.Send(uint32(number), stamp, s.Pattern.body(number, r.bodyBytes)) {
		number++
	}
	bytes := int(number-first) * (wire.HeaderBytes + r.bodyBytes)
	r.left -= number - first
	r.pacer.Charge(now, bytes)
	s.sent.Count, s.sent.Bytes = number, s.sent.Bytes+int64(bytes)
	return number-first == int64(r.burst)
}
