package datagram

import (
	"bytes"
	"context"
	"math"
	"sync"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/tool/histogram"
	"github.com/xdpudt/xdpudt/internal/transport"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// After the end, a receiver that lacks datagrams waits for a silence of minLinger
// plus twice the greatest variation in delay, but no longer than maxLinger in all.
const minLinger, maxLinger = 250 * time.Millisecond, 1500 * time.Millisecond

// Received is a Receiver's totals.
type Received struct {
	// Expected is one more than the highest number known to have been sent.
	Expected int64 `json:"expected"`
	// Count and Bytes take each datagram once.
	Count int64 `json:"count"`
	Bytes int64 `json:"bytes"`
	// OutOfOrder first came after a higher number, as in RFC 4737. Duplicates had come before.
	OutOfOrder int64 `json:"out_of_order"`
	Duplicates int64 `json:"duplicates"`
	// Corrupt differed from the pattern.
	Corrupt int64 `json:"corrupt"`
	// Jitter is RFC 3550's running estimate.
	Jitter time.Duration `json:"jitter_ns"`
	// Span ends at the latest arrival. It begins when the first datagram since Restart
	// would have come with the least delay, so that a late one does not shorten it.
	Span time.Duration `json:"span_ns"`
}

// Sub returns what came since an earlier reading.
func (r Received) Sub(earlier Received) Received {
	r.Expected -= earlier.Expected
	r.Count -= earlier.Count
	r.Bytes -= earlier.Bytes
	r.OutOfOrder -= earlier.OutOfOrder
	r.Duplicates -= earlier.Duplicates
	r.Corrupt -= earlier.Corrupt
	return r
}

// ReceiverConfig sets up a Receiver.
type ReceiverConfig struct {
	// Pattern, if not nil, is compared with every datagram.
	Pattern Pattern
	Pulse   *Pulse
	// PulseEvery spaces the signs of life that go to the sender.
	PulseEvery time.Duration
	// WindowPackets bounds the memory, at two bits each. A datagram that is overtaken
	// by more than half as many may count as lost, since it could be a duplicate.
	WindowPackets int
}

// Receiver is the receiving end of a stream, and its tap's user.
type Receiver struct {
	cfg ReceiverConfig

	mu   sync.Mutex
	got  Received
	seen window
	// Numbers under floor are from before Restart. highest is of those that arrived.
	floor, countAtFloor, highest int64
	bytes                        int // of each datagram, for the comparison

	firstSentAt, lastAt time.Duration
	// A delay is known only against the first datagram's, since the clocks differ.
	transit      uint32 // the latest arrival less its stamp, in ticks
	delay, least time.Duration
	leastSince   time.Duration // Restart
	jitterNanos  float64
	variation    histogram.Histogram
}

// NewReceiver returns a receiver that expects number 0.
func NewReceiver(cfg ReceiverConfig) *Receiver {
	return &Receiver{cfg: cfg, seen: newWindow(cfg.WindowPackets)}
}

// Restart ignores from now on the numbers that were expected so far, and forgets
// their times. It returns the totals at that moment.
func (r *Receiver) Restart(datagramBytes int) Received {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.floor, r.countAtFloor, r.bytes = r.got.Expected, r.got.Count, datagramBytes
	r.got.Span, r.variation = 0, histogram.Histogram{}
	return r.got
}

// Received returns the totals so far.
func (r *Receiver) Received() Received {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.got
}

// AddVariation adds to h, in nanoseconds, by how much each datagram since Restart
// took longer than the quickest before it.
func (r *Receiver) AddVariation(h *histogram.Histogram) {
	r.mu.Lock()
	defer r.mu.Unlock()
	h.Merge(&r.variation)
}

// Transmit implements transport.TapUser.
func (r *Receiver) Transmit(now time.Duration, out transport.TapOutput) time.Duration {
	if !out.Send(0, 0, nil) {
		return now
	}
	return now + r.cfg.PulseEvery
}

// Receive implements transport.TapUser.
func (r *Receiver) Receive(run []link.Packet) {
	r.cfg.Pulse.note(run[len(run)-1].Stamp)
	r.mu.Lock()
	defer r.mu.Unlock()
	for i := range run {
		p := &run[i]
		h, body, _ := wire.Parse(p.Data)
		number := r.got.Expected + int64(int32(h.Info-uint32(r.got.Expected)))
		if !r.place(number) {
			continue
		}
		if r.cfg.Pattern != nil && !bytes.Equal(body, r.cfg.Pattern.body(number, r.bytes-wire.HeaderBytes)) {
			r.got.Corrupt++
		}
		r.time(p.Stamp, uint32(h.Stamp))
		r.got.Count++
		r.got.Bytes += int64(len(p.Data))
	}
	r.got.Jitter = time.Duration(r.jitterNanos)
}

// place reports whether a number arrives for the first time.
func (r *Receiver) place(number int64) bool {
	switch {
	case number < r.floor || r.got.Expected-number > r.seen.reach():
		return false
	case !r.seen.add(number):
		r.got.Duplicates++
		return false
	case number < r.highest:
		r.got.OutOfOrder++
	default:
		r.highest, r.got.Expected = number, max(r.got.Expected, number+1)
	}
	return true
}

func (r *Receiver) time(arrival time.Duration, stamp uint32) {
	transit := uint32(arrival/tick) - stamp
	if r.got.Count > 0 {
		change := time.Duration(int32(transit-r.transit)) * tick
		r.jitterNanos += (math.Abs(float64(change)) - r.jitterNanos) / 16
		r.delay += change
		r.least = min(r.least, r.delay)
	}
	if r.got.Count == r.countAtFloor {
		r.firstSentAt, r.leastSince = arrival-r.delay, r.delay
	}
	r.leastSince = min(r.leastSince, r.delay)
	r.transit, r.lastAt, r.got.Span = transit, arrival, arrival-r.firstSentAt-r.leastSince
	r.variation.Add(int64(r.delay - r.least))
}

// Finish is told how many datagrams were sent in all, and waits for those that may
// still be on their way. It returns how long ago the last one came.
func (r *Receiver) Finish(ctx context.Context, sent int64) (idle time.Duration) {
	began := mono.Now()
	for poll := time.Tick(5 * time.Millisecond); ; {
		now := mono.Now()
		r.mu.Lock()
		r.got.Expected = max(r.got.Expected, sent)
		whole := r.got.Count-r.countAtFloor >= r.got.Expected-r.floor
		quietAt := max(began, r.lastAt) + minLinger + 2*time.Duration(r.variation.Most)
		idle = now - r.lastAt
		r.mu.Unlock()
		if whole || now >= min(quietAt, began+maxLinger) || ctx.Err() != nil {
			return idle
		}
		<-poll
	}
}
