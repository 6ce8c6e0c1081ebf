package gauge

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/capacity"
)

const packetBytes = 1500

// shaper is a token bucket with an endless queue, as tc's tbf is. The simulator has none.
type shaper struct {
	bitsPerSecond, bucketBytes float64
	// stallEvery, unless zero, is the period of the trains in which the sender stalls.
	stallEvery int

	now, filled time.Duration
	tokens      float64
	trains      int
	number      uint64
	// queueTime is how long a queue stood in all.
	queueTime time.Duration
}

func (s *shaper) Rest(d time.Duration)   { s.now += d }
func (s *shaper) Elapsed() time.Duration { return s.now }

func (s *shaper) Train(packets int) (arrivals []capacity.Arrival, _ error) {
	s.trains++
	sent := s.now
	for i := range packets {
		if s.stallEvery > 0 && s.trains%s.stallEvery == 0 && i == packets/3 {
			sent += 5 * time.Millisecond
		}
		s.now = max(s.now, sent) + time.Microsecond
		s.tokens = min(s.tokens+(s.now-s.filled).Seconds()*s.bitsPerSecond/8, s.bucketBytes)
		s.now += seconds(8 * max(packetBytes-s.tokens, 0) / s.bitsPerSecond)
		s.tokens, s.filled = max(s.tokens-packetBytes, 0), s.now
		s.number++
		arrivals = append(arrivals, capacity.Arrival{Number: s.number, Sent: sent, At: s.now, Bytes: packetBytes})
	}
	s.queueTime += s.now - sent
	return arrivals, nil
}

func TestTrainsBehindShapers(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	between := func(lo, hi float64) float64 { return lo * math.Pow(hi/lo, random.Float64()) }
	for range 1000 {
		s := shaper{bitsPerSecond: between(250e3, 500e6), bucketBytes: between(packetBytes, 128<<10)}
		s.tokens = s.bucketBytes
		f, err := MeasureLightly(&s)
		if err != nil {
			t.Fatal(err)
		}
		// Until a train has emptied the bucket, nothing shows how slowly it refills.
		allowed := 2*sampleQueueTime + seconds(8*(s.bucketBytes+2*samplePauses*packetBytes)/s.bitsPerSecond)
		if math.Abs(f.Capacity.BitsPerSecond/s.bitsPerSecond-1) > 0.01 || s.queueTime > allowed {
			t.Errorf("%+v: %+v", s, f.Capacity)
		}
	}
}

func TestStalledSenderIsNoOverflow(t *testing.T) {
	s := shaper{bitsPerSecond: 500e6, bucketBytes: packetBytes, stallEvery: 11}
	f, err := MeasureLightly(&s)
	if err != nil || f.Lossy || math.Abs(f.Capacity.BitsPerSecond/s.bitsPerSecond-1) > 0.01 {
		t.Errorf("%+v, %v", f, err)
	}
}

// erratic delivers whatever a broken peer or clock might.
type erratic struct {
	shaper
	random *rand.Rand
	asked  []int
}

func (e *erratic) Train(packets int) (arrivals []capacity.Arrival, _ error) {
	e.asked = append(e.asked, packets)
	scale := func() time.Duration { return time.Duration(e.random.Int64N(1 << e.random.IntN(36))) }
	a := capacity.Arrival{Number: e.number, Sent: e.now, At: e.now, Bytes: packetBytes}
	for range e.random.IntN(2*packets + 1) {
		a.Number, a.At = a.Number+1, a.At+scale()
		if e.random.IntN(packets) == 0 {
			a.Number -= uint64(e.random.IntN(4))
			a.Sent, a.At = a.Sent+scale(), a.At-scale()
		}
		arrivals = append(arrivals, a)
	}
	e.number += uint64(2 * packets)
	return arrivals, nil
}

func TestTrainsEndWhateverArrives(t *testing.T) {
	for seed := range uint64(3000) {
		path := erratic{random: rand.New(rand.NewPCG(seed, 1))}
		f, err := MeasureLightly(&path)
		c := f.Capacity
		if err != nil || path.now > trainsPatience || slices.Min(path.asked) < shortestTrain || slices.Max(path.asked) > MaxBurst ||
			!(c.Low <= c.BitsPerSecond && c.BitsPerSecond <= c.High) || math.IsInf(c.High, 0) {
			t.Fatalf("seed %d: %+v, %v after %v and trains of %v", seed, f, err, path.now, path.asked)
		}
	}
}
