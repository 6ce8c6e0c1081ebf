package datagram

import (
	"bytes"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/tool/histogram"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

var pattern = Pattern(bytes.Repeat([]byte("a pattern, "), 200))

func packet(number int64, sent, arrived time.Duration) []link.Packet {
	var head [wire.HeaderBytes]byte
	wire.Header{Lead: uint32(wire.KindDatagram), Info: uint32(number), Stamp: wire.Micros(sent / tick)}.Put(&head)
	return []link.Packet{{Data: append(head[:], pattern.body(number, 48)...), Stamp: arrived}}
}

func newReceiver(windowPackets int) *Receiver {
	r := NewReceiver(ReceiverConfig{Pattern: pattern, Pulse: new(Pulse), WindowPackets: windowPackets})
	r.Restart(64)
	return r
}

func TestCountsEqualThoseOfASet(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := newReceiver(256)
		r.got.Expected = rapid.SampledFrom([]int64{0, 1<<32 - 100, 1<<37 - 100}).Draw(t, "first")
		base := r.Restart(64)
		want, seen, highest := base, map[int64]bool{}, base.Expected-1
		for _, step := range rapid.SliceOf(rapid.OneOf(rapid.Int64Range(-3, 3), rapid.Int64Range(-128, 1000))).Draw(t, "steps") {
			number := highest + step
			if number < 0 {
				continue
			}
			r.Receive(packet(number, 0, 1))
			switch {
			case number < base.Expected:
			case seen[number]:
				want.Duplicates++
			default:
				if number < highest {
					want.OutOfOrder++
				}
				seen[number], highest = true, max(highest, number)
				want.Expected, want.Count, want.Bytes = highest+1, want.Count+1, want.Bytes+64
			}
		}
		if got := r.Received(); got != want {
			t.Fatalf("got %+v, want %+v", got, want)
		}
	})
}

func TestDamageIsFoundAndTheVeryLateAreNotCountedTwice(t *testing.T) {
	r := newReceiver(256)
	flipped, short := packet(1, 0, 1), packet(2, 0, 1)
	flipped[0].Data[63] ^= 1
	short[0].Data = short[0].Data[:63]
	for _, p := range [][]link.Packet{packet(0, 0, 1), flipped, short, packet(256, 0, 1), packet(0, 0, 1)} {
		r.Receive(p)
	}
	if got := r.Received(); got.Corrupt != 2 || got.Count != 4 {
		t.Errorf("got %+v", got)
	}
}

func TestJitterAndVariationNeedNoCommonClock(t *testing.T) {
	const extra = 3200 * time.Microsecond
	r := newReceiver(256)
	for i := range time.Duration(1000) { // long enough for the stamps to wrap
		sent := i * 100 * time.Millisecond
		r.Receive(packet(int64(i), sent, sent+77*time.Hour+i%2*extra))
	}
	var h histogram.Histogram
	r.AddVariation(&h)
	if jitter := r.Received().Jitter; (jitter-extra).Abs() > time.Microsecond || h.Quantile(0.5) != 0 || h.Most != int64(extra) {
		t.Errorf("jitter %v, median %d, most %d", jitter, h.Quantile(0.5), h.Most)
	}
}

// counter is a link that takes numbers in order, and is full now and then.
type counter struct {
	next uint32
	full func() bool
}

func (c *counter) Send(number uint32, _ wire.Micros, _ []byte) bool {
	if number != c.next {
		panic("a number was skipped or repeated")
	}
	if c.full() {
		return false
	}
	c.next++
	return true
}

// drive runs a plan in virtual time, waking up to late behind time.
func drive(s *Sender, p Plan, late time.Duration, random *rand.Rand) (took time.Duration, longestBurst int64) {
	const start = time.Second
	s.Pulse.note(start)
	s.begin(start, p)
	out := &counter{full: func() bool { return random.IntN(1000) == 0 }}
	for now := start; ; {
		before := s.sent.Count
		wake := s.Transmit(now, out)
		if longestBurst = max(longestBurst, s.sent.Count-before); wake == never {
			return now - start, longestBurst
		}
		now = max(now, wake) + 1 + time.Duration(random.Int64N(int64(late)))
	}
}

func TestSenderKeepsItsRate(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for perSecond := 0.1; perSecond < 2e7; perSecond *= 3 {
		s, length := &Sender{Pattern: pattern, Pulse: new(Pulse)}, min(10*time.Second, time.Duration(1e14/perSecond))
		late := min(time.Millisecond, time.Duration(1e9/perSecond))
		took, burst := drive(s, Plan{Bytes: 64, PerSecond: perSecond, Length: length, Slack: time.Second}, late, random)
		if want := int64(math.Ceil(perSecond * length.Seconds())); s.Sent().Count != want || (took-length).Abs() > grace+late || burst > 64+lateBurst {
			t.Errorf("at %g a second: sent %d of %d in %v, up to %d at once", perSecond, s.Sent().Count, want, took, burst)
		}
	}
}

func TestSenderStopsAtSilence(t *testing.T) {
	s := &Sender{Pattern: pattern, Pulse: new(Pulse), Patience: 2 * time.Second}
	drive(s, Plan{Bytes: 64, PerSecond: 100, Length: 10 * time.Second}, time.Microsecond, rand.New(rand.NewPCG(1, 1)))
	if sent := s.Sent(); sent.Count < 199 || sent.Count > 201 || sent.Paused.Round(time.Second) != 8*time.Second {
		t.Errorf("got %+v", sent)
	}
}

func TestDatagramsAllocateNothing(t *testing.T) {
	s, r := &Sender{Pattern: pattern, Pulse: new(Pulse)}, newReceiver(256)
	s.begin(1, Plan{Bytes: 64})
	out, p := &counter{full: func() bool { return false }}, packet(0, 0, 1)
	if n := testing.AllocsPerRun(100, func() {
		s.Transmit(2, out)
		p[0].Data[7]++
		r.Receive(p)
	}); n > 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestLossIsLocatedOnce(t *testing.T) {
	if got, want := Locate(100, Drops{Socket: 10, Driver: 10}, Drops{Socket: 5, Driver: 3, Missed: 20}), (Loss{10, 65, 25}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if got, want := Locate(7, Drops{Driver: 5}, Drops{Missed: 900}), (Loss{5, 0, 2}); got != want {
		t.Errorf("with others' drops got %+v, want %+v", got, want)
	}
}

func TestALateStartDoesNotShortenTheSpan(t *testing.T) {
	r := newReceiver(256)
	for i := range time.Duration(101) {
		r.Receive(packet(int64(i), i*time.Millisecond, time.Second+max(i, 30)*time.Millisecond))
	}
	if span := r.Received().Span; span != 100*time.Millisecond {
		t.Errorf("the span is %v", span)
	}
}
