package cc

import (
	"sort"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/buffer"
)

// roundingPackets is above the error in a sum of packets, and below one byte.
const roundingPackets = 1e-4

// sendState is the connection as an Update leaves it. Nothing but sending
// happens until the next, so it is the draft's per-packet state for all that is
// sent meanwhile. Totals are in packets.
type sendState struct {
	at                    time.Duration
	next                  uint64
	sent, delivered, lost float64
	inFlight, unseen      float64 // unseen of those in flight are presumed to have arrived
	deliveredAt           time.Duration
	firstSentAt           time.Duration // when the newest delivered packet left
}

// sendBatch is the packets, new or resent, that left between two Updates.
type sendBatch struct {
	sendState
	packets    float64
	until      time.Duration
	appLimited bool
}

// rateSample describes the flight that ends with one packet: the draft's RS.
type rateSample struct {
	rate            float64 // zero if the flight was too short to tell
	delivered, lost float64 // since the packet left
	priorDelivered  float64 // the total when it left
	inFlight        float64 // tx_in_flight
	appLimited      bool
}

// rateSampler is the draft's section 4.1. It finds the newest packet that a
// report covers by counting: all that were sent, less those still in flight.
// That holds for repairs too, which have no number of their own.
type rateSampler struct {
	sendState
	batches buffer.Ring[sendBatch] // back to the first unacknowledged packet
	newest  int                    // the batch of the newest packet reported on
	// appLimitedUntil is the total sent at which samples count again.
	appLimitedUntil float64
	peakFlight      float64 // between the last two Updates
	lostBelow       uint64  // a packet before this that is lost again was a repair
}

// noteSent records what left before f, and reports whether it ended a pause.
func (s *rateSampler) noteSent(f *Feedback) (restarted bool) {
	starved := f.AppLimited && !f.WindowLimited
	if restarted = s.inFlight == 0 && f.AppLimited && f.Sent > 0; restarted {
		// There are no Updates in a pause, and one within a SYN of its end.
		s.at = max(s.at, f.Now-SYN)
		s.deliveredAt, s.firstSentAt = s.at, s.at
	}
	if starved || restarted {
		s.markAppLimited()
	}
	if f.Sent > 0 {
		s.batches.Push(sendBatch{s.sendState, f.Sent, f.Now, s.appLimitedUntil > 0})
	}
	s.peakFlight = s.inFlight - s.unseen + f.Sent
	s.at, s.next, s.inFlight = f.Now, f.Next, f.InFlight
	s.sent += f.Sent
	return restarted
}

// markAppLimited discounts the samples from all that leaves in the next round trip.
func (s *rateSampler) markAppLimited() { s.appLimitedUntil = s.sent + roundingPackets }

// noteDelivered returns the sample for the newest packet that f reports on.
func (s *rateSampler) noteDelivered(f *Feedback, minRTT time.Duration) (rs rateSample, ok bool) {
	if f.Delivered <= 0 {
		return rs, false
	}
	s.delivered, s.deliveredAt = s.delivered+f.Delivered, f.Now
	landed := s.sent - s.inFlight
	if landed > s.appLimitedUntil {
		s.appLimitedUntil = 0
	}
	for s.newest+1 < s.batches.Len() && s.batches.At(s.newest+1).sent+roundingPackets < landed {
		s.newest++
	}
	if s.batches.Len() == 0 || landed <= 0 {
		return rs, false // sent under another controller
	}
	b := s.batches.At(s.newest)
	nth := min(max(landed-b.sent, 0), b.packets)
	s.firstSentAt = b.at + time.Duration(float64(b.until-b.at)*nth/b.packets)
	rs = s.sample(b, nth)
	// Reports may bunch up on the way, but data cannot arrive faster than it left.
	if over := max(f.Now-b.deliveredAt, s.firstSentAt-b.firstSentAt); over > 0 && over >= minRTT {
		rs.rate = rs.delivered / over.Seconds()
	}
	return rs, true
}

func (s *rateSampler) sample(b *sendBatch, nth float64) rateSample {
	return rateSample{
		delivered:      s.delivered - b.delivered,
		lost:           s.lost - b.lost,
		priorDelivered: b.delivered,
		inFlight:       b.inFlight - b.unseen + nth,
		appLimited:     b.appLimited,
	}
}

// lostSample returns the sample for packet n, which is lost.
func (s *rateSampler) lostSample(n uint64) (rs rateSample, ok bool) {
	if s.batches.Len() == 0 {
		return rs, false
	}
	if n < s.lostBelow {
		b := s.batches.At(s.newest)
		return s.sample(b, b.packets), true
	}
	i := sort.Search(s.batches.Len(), func(i int) bool { return s.batches.At(i).next > n })
	if i == 0 {
		return rs, false
	}
	b := s.batches.At(i - 1)
	return s.sample(b, min(float64(n-b.next+1), b.packets)), true
}

// unreportedBefore returns how many of the packets in flight left before t.
func (s *rateSampler) unreportedBefore(t time.Duration) float64 {
	i := sort.Search(s.batches.Len(), func(i int) bool { return s.batches.At(i).until > t })
	if i == s.batches.Len() {
		return s.inFlight
	}
	return max(s.inFlight-(s.sent-s.batches.At(i).sent), 0)
}

// forget drops the batches that no report can refer to any more.
func (s *rateSampler) forget(f *Feedback) {
	for s.newest > 0 && s.batches.At(1).next <= f.Acked {
		s.batches.Pop()
		s.newest--
	}
	if f.Acked == f.Next && f.InFlight == 0 && f.AppLimited {
		for s.newest = 0; s.batches.Len() > 0; {
			s.batches.Pop()
		}
		s.batches.Trim()
	}
}
