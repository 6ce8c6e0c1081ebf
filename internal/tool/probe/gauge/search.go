package gauge

import (
	"errors"
	"math"
	"time"

	"github.com/xdpudt/xdpudt/cc"
)

const (
	// No stream starts after patience, and none only to narrow a range after hurry.
	patience, hurry = 35 * time.Second, 20 * time.Second
	maxStreams      = 60

	// The first stream is short enough for the slowest link.
	firstPackets, firstLength = 8, 20 * time.Millisecond
	// Streams grow from shortest, which outlasts a radio's slot, to longest, which
	// at overdrive empties a bucket of half a second.
	shortest, longest = 30 * time.Millisecond, 300 * time.Millisecond
	// A stream has at least so many packets, however slow the link.
	fewestPackets = 16
	// maxPacedBurst is the most by which a slow host is helped to keep the pace.
	maxPacedBurst = 128
)

// errSpent ends a search, which then reports what it has.
var errSpent = errors.New("the probe's time or traffic is used up")

// search is a probe in progress.
type search struct {
	path  Path
	burst int
	// streams and bytes have been asked for.
	streams int
	bytes   int64
	fresh   freshFilter

	// calm streams were slower than the link. full ones were well above it, and
	// gentle ones just above. trains were as fast as the sender can go.
	calm, full, gentle, trains []*stream
	// carried is the highest rate of a stream that the link kept up with.
	carried   float64
	policer   *Policer
	inquiries int
	// allowed is a rate that got through whatever was on offer, or zero.
	allowed float64
	// longestBits is the most that one stream put through with no policer showing.
	longestBits float64
}

// Measure probes a path. It fails only if Fetch does.
func Measure(path Path) (Finding, error) {
	// Pairs fit the shortest queue, and are what UDT's own estimate rests on.
	s := &search{path: path, burst: 2}
	if err := s.run(); err != nil && !errors.Is(err, errSpent) {
		return Finding{}, err
	}
	return s.finding(), nil
}

func (s *search) run() error {
	rate, filled, err := s.climb()
	if err != nil {
		return err
	}
	fewest := min(max(int(rate/s.packetBits()), firstPackets), fewestPackets) // three seconds' worth
	if _, err := s.fetchInto(&s.calm, s.order(rate/3, 100*time.Millisecond, fewest)); err != nil {
		return err
	}
	if filled {
		if err := s.fill(rate); err != nil || len(s.full) > 0 && s.policer == nil {
			return err
		}
	}
	if s.policer == nil {
		return s.outrunHost(rate)
	}
	full := s.full
	err = s.fillWithinBucket()
	if f := s.figure(); f.Known() && f.BitsPerSecond < distinct*s.policer.Rate.Value {
		s.policer, s.full = nil, append(full, s.full...) // it was the link itself
	}
	return err
}

func (s *search) packetBits() float64 { return 8 * float64(s.path.PacketBytes()) }

// order asks for a rate, for a time or for some packets, whichever is more.
func (s *search) order(rate float64, length time.Duration, fewest int) Order {
	packets := min(max(math.Ceil(rate*length.Seconds()/s.packetBits()), float64(fewest)), float64(MaxStreamBytes/s.path.PacketBytes()))
	return s.orderOf(int(packets), rate)
}

func (s *search) orderOf(packets int, rate float64) Order {
	length := seconds(float64(packets) * s.packetBits() / rate)
	if length > cc.SYN {
		// The sender counts by the SYN, so the rate gives way.
		length = length.Round(cc.SYN)
	}
	return Order{Packets: packets, Burst: s.burst, Length: min(max(length, time.Microsecond), patience)}
}

func (s *search) fetch(o Order) (*stream, error) {
	s.streams, s.bytes = s.streams+1, s.bytes+int64(o.Packets)*int64(s.path.PacketBytes())
	if s.path.Elapsed()+o.Length > patience || s.streams > maxStreams || s.bytes > MaxTotalBytes {
		return nil, errSpent
	}
	d, err := s.path.Fetch(o)
	if err != nil {
		return nil, err
	}
	d.Arrivals = s.fresh.keep(d.Arrivals)
	return newStream(o, d, s.path.PacketBytes()), nil
}

func (s *search) fetchInto(list *[]*stream, o Order) (*stream, error) {
	got, err := s.fetch(o)
	if err == nil {
		*list = append(*list, got)
	}
	return got, err
}

// helpSender lengthens the bursts of a sender that fell behind and so did not
// fill the link. It reports whether it did.
func (s *search) helpSender(got *stream, out float64) bool {
	if !got.behind() || got.offered > 2*out || s.burst >= maxPacedBurst {
		return false
	}
	s.burst *= 2
	return true
}

// climb quadruples the rate until the link or the sender falls behind. It returns
// the rate reached, and whether the link was the limit.
func (s *search) climb() (rate float64, filled bool, err error) {
	for o := (Order{Packets: firstPackets, Burst: s.burst, Length: firstLength}); ; {
		got, err := s.fetch(o)
		if err != nil {
			return 0, false, err
		}
		switch out := got.out(); {
		case len(got.points) < 2 || got.offered == 0: // an outage
		case out < 0.6*got.offered:
			return out, true, nil
		case s.helpSender(got, out):
			o.Burst = s.burst
		case got.offered < 0.5*got.asked:
			return out, true, nil
		default:
			s.calm, s.carried = append(s.calm, got), max(s.carried, out)
			o = s.order(4*got.offered, shortest, fewestPackets)
		}
	}
}

// fill overdrives the link with ever longer streams, until they outlast what
// batches them and any usual bucket, and agree.
func (s *search) fill(rate float64) error {
	length, fewest := shortest, fewestPackets
	offer := overdrive * rate
	for {
		got, err := s.fetch(s.order(offer, length, fewest))
		if err != nil {
			return err
		}
		if len(got.points) < 2 {
			continue
		}
		if err := s.lookForPolicer(got); err != nil || s.policer != nil {
			return err
		}
		rate = got.rate()
		offer, s.longestBits = overdrive*min(rate, got.asked), max(s.longestBits, got.points[len(got.points)-1].bits)
		filled := s.filledBy(got, rate)
		if s.helpSender(got, rate) || !filled && !got.behind() {
			continue
		}
		if filled {
			s.full = append(s.full, got)
		} else if length > longest {
			s.full = nil // they only filled the sender's own ring
		}
		// The slower the sender, the longer it takes to empty a bucket.
		enough := longest
		if got.behind() {
			offer = min(offer, 1.4*got.offered)
			enough = seconds(longest.Seconds() * (overdrive - 1) / max(got.offered/rate-1, 0.3))
		}
		enough = max(enough, min(seconds(8*s.jitter()), time.Second))
		switch {
		case length < longest:
			length = min(length*10/3, longest)
		case length < enough*2/3 && len(s.gentle) == 0:
			length = enough
		case len(s.full) == 0: // the sender is no faster than the link
			s.carried = max(s.carried, rate)
			return nil
		default:
			if err := s.nudge(rate, got.offered, fewest); err != nil {
				return err
			}
			if s.figure().settled || s.path.Elapsed() > hurry || len(s.gentle) >= 4 {
				return nil
			}
			length = max(longest, enough/2)
		}
		s.path.Rest(min(seconds(got.span()), longest))
		fewest = min(fewest*3/2, 4*fewestPackets)
	}
}

// filledBy reports whether a stream was more than the link could take. A short one
// must be much more, since the sender's own ring holds a part of it.
func (s *search) filledBy(got *stream, rate float64) bool {
	_, mostLoss := s.loss()
	return got.offered > 1.2*rate ||
		got.Length > longest && got.offered*(1-mostLoss) > 1.08*rate ||
		got.Length >= longest && float64(len(got.losses)) > (mostLoss+0.02)*float64(got.numbers)
}

// nudge sends just above the rate that the link gave. If less comes out, other
// traffic takes a share, and had some of the link during the fast streams too.
func (s *search) nudge(rate, offered float64, fewest int) error {
	loss, _ := s.loss()
	// It has to stay well below the fast streams.
	above := 1 + 0.1*min(max(offered/rate-2, 0), 1)
	s.path.Rest(shortest)
	_, err := s.fetchInto(&s.gentle, s.order(above*rate/(1-loss), longest*2/3, fewest/2))
	return err
}

// outrunHost serves a sender that cannot keep up more than the link's rate,
// because it is short of CPU or because the link is its own NIC. A burst may
// still leave it faster.
func (s *search) outrunHost(rate float64) error {
	rate = max(rate, s.carried)
	packets := rate * max(0.003, 8*s.jitter()) / s.packetBits()
	return s.sendTrains(min(max(int(packets), fewestPackets), MaxBurst), rate/3)
}

// sendTrains asks for bursts of so many packets, which average rate at most.
func (s *search) sendTrains(packets int, rate float64) error {
	period := max(float64(packets)*s.packetBits()/rate, 0.005)
	count := min(max(int(1/period), 32/packets, 4), 24)
	_, err := s.fetchInto(&s.trains, Order{Packets: count * packets, Burst: packets, Length: seconds(float64(count) * period)})
	return err
}

// jitter is by how much the path's delay varies, in seconds.
func (s *search) jitter() (most float64) {
	for _, c := range s.trulyCalm() {
		most = max(most, c.jitter())
	}
	return most
}

// trulyCalm leaves out the streams that may have come near the link's rate.
func (s *search) trulyCalm() (calm []*stream) {
	limit := math.Inf(1)
	for _, f := range s.full {
		limit = min(limit, 0.6*f.out())
	}
	for i, c := range s.calm {
		if c.offered < limit && (len(s.full) > 0 || i != len(s.calm)-2) || i == len(s.calm)-1 {
			calm = append(calm, c)
		}
	}
	return calm
}

// alwaysLossy reports whether even the last calm stream lost much. What comes out
// then grows with what is sent, and says nothing of the link.
func (s *search) alwaysLossy() bool {
	if len(s.calm) == 0 || s.policer != nil {
		return false
	}
	last := s.calm[len(s.calm)-1]
	return len(last.losses) > 2 && 5*len(last.losses) > last.numbers
}

// loss returns the share of packets that calm streams lost, and the most that it may be.
func (s *search) loss() (share, most float64) {
	const usualMost = 0.1
	lost, numbers := 0.0, 1.0
	for _, c := range s.trulyCalm() {
		lost, numbers = lost+float64(len(c.losses)), numbers+float64(c.numbers)
	}
	return min(lost/numbers, usualMost/2), min((lost+3*math.Sqrt(lost)+1)/numbers, usualMost)
}
