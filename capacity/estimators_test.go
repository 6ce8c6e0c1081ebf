package capacity

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"
)

// probed draws a path from 10 Mbit/s to 10 Gbit/s, with trains as a probe sends.
func probed(rng *rand.Rand) (p testPath, packets int) {
	p = testPath{rate: 1e7 * math.Pow(1000, rng.Float64()), load: 0.1, access: 1 + 9*rng.Float64()}
	for p.burst = 32; p.burst < 512 && float64(p.burst)*p.gap() < 3e6; {
		p.burst *= 2
	}
	p.cpu = time.Duration(min(3000, p.gap()/4) * rng.Float64())
	p.jitter = time.Duration(min(2000, p.gap()/8) * rng.Float64())
	return p, 32 * p.burst
}

func TestAwareAccuracy(t *testing.T) {
	seeds := uint64(150)
	if testing.Short() {
		seeds = 10
	}
	for name, c := range map[string]struct {
		disturb   func(*testPath, *rand.Rand)
		tolerance float64
		coalesced bool
	}{
		"quiet":         {func(*testPath, *rand.Rand) {}, 0.01, false},
		"stalls":        {func(p *testPath, _ *rand.Rand) { p.stalls = 200 }, 0.03, false},
		"cross traffic": {func(p *testPath, _ *rand.Rand) { p.cross, p.stalls = 0.5, 100 }, 0.03, false},
		"coalescing": {func(p *testPath, rng *rand.Rand) {
			p.hold, p.throttle = time.Duration(1+rng.IntN(250))*us, rng.IntN(2) == 0
			p.frames, p.stalls = rng.IntN(2)*rng.IntN(65), 50
		}, 0.06, true},
	} {
		for seed := range seeds {
			rng := rand.New(rand.NewPCG(seed, 2))
			p, n := probed(rng)
			c.disturb(&p, rng)
			aware := feed(new(Aware), p.arrivals(seed, n))
			e := aware.Estimate()
			if off(e.BitsPerSecond, p.rate) > c.tolerance || e.Low > e.BitsPerSecond || e.High < e.BitsPerSecond {
				t.Errorf("%s, seed %d: %+v gave %+v", name, seed, p, e)
			}
			if d := aware.Coalescence(); d.Detected && !c.coalesced {
				t.Errorf("%s, seed %d: %+v gave %+v", name, seed, p, d)
			}
		}
	}
}

func TestAwareIgnoresAHostThatIsCatchingUp(t *testing.T) {
	for _, hold := range []time.Duration{0, 50 * us, 250 * us} {
		p := testPath{rate: 1e9, burst: 256, load: 0.1, hold: hold, cpu: 3 * us, asleep: 700 * us}
		aware := feed(new(Aware), p.arrivals(1, 24*256))
		e, c := aware.Estimate(), aware.Coalescence()
		if off(e.BitsPerSecond, p.rate) > 0.01 || c.Detected != (hold > 0) || c.Hold < hold || c.Hold > hold+12*us {
			t.Errorf("hold %v: %+v, %+v", hold, e, c)
		}
	}
}

// A virtual machine may take half a packet's time over each page of a new ring.
func TestAwareSeesThroughUnevenBatches(t *testing.T) {
	for seed := range uint64(20) {
		hold := time.Duration(125+seed%2*125) * us
		p := testPath{rate: 1e9, burst: 256, load: 0.1, hold: hold, cpu: us, cold: 6500, jitter: 2 * us, stalls: 50}
		aware := feed(new(Aware), p.arrivals(seed, 24*256))
		e, c := aware.Estimate(), aware.Coalescence()
		if off(e.BitsPerSecond, p.rate) > 0.02 || !c.Detected || c.Hold < hold || c.Hold > hold+14*us {
			t.Errorf("seed %d, hold %v: %+v, %+v", seed, hold, e, c)
		}
	}
}

func TestAwareErrsLowWithBatchesAndCrossTraffic(t *testing.T) {
	p := testPath{rate: 1e9, burst: 256, load: 0.1, access: 2, cross: 0.5, hold: 125 * us, cpu: us}
	// Of every five packets on the link, four are the train's.
	if e := feed(new(Aware), p.arrivals(1, 8192)).Estimate(); off(e.BitsPerSecond, 0.8e9) > 0.03 || e.Basis != FromTrains {
		t.Errorf("got %+v, want 8e8 from trains", e)
	}
}

func TestDetectorInfersTheSetting(t *testing.T) {
	for _, c := range []struct {
		path  testPath
		batch int
		hold  time.Duration
	}{
		{testPath{rate: 1e9, burst: 256, load: 0.1, hold: 125 * us, cpu: 2500}, 11, 132 * us},
		{testPath{rate: 1e9, burst: 256, load: 0.1, hold: 125 * us, frames: 8, cpu: 2500}, 8, 96 * us},
		{testPath{rate: 1e9, burst: 256, load: 0.1, hold: 60 * us, throttle: true}, 5, 60 * us},
		{testPath{rate: 10e9, burst: 512, load: 0.1, hold: 250 * us, cpu: 200}, 209, 251 * us},
		{testPath{rate: 1e9, pairsOnly: true, load: 0.9, hold: 200 * us, throttle: true, cpu: 500}, 15, 200 * us},
	} {
		d := feed(new(Aware), c.path.arrivals(1, 8192)).Coalescence()
		if !d.Detected || d.BatchPackets != c.batch || off(float64(d.Hold), float64(c.hold)) > 0.01 {
			t.Errorf("%+v gave %+v, want %d packets and %v", c.path, d, c.batch, c.hold)
		}
	}
}

func TestPairEstimators(t *testing.T) {
	quiet := testPath{rate: 1e9, pairsOnly: true, load: 0.9}
	coalesced, crossed := quiet, quiet
	coalesced.hold, coalesced.throttle, coalesced.cpu = 103*us, true, us
	crossed.load, crossed.cross = 0.3, 0.5
	for name, c := range map[string]struct {
		path         testPath
		median, mean float64
	}{
		"quiet":         {quiet, 1e9, 1e9},
		"coalesced":     {coalesced, 12e9, 1e9}, // 1500 bytes per microsecond of CPU
		"cross traffic": {crossed, 1e9 / 1.5, 1e9 / 1.5},
	} {
		all := c.path.arrivals(1, 320_000)
		median, mean := feed(new(PairMedian), all).Estimate(), feed(new(PairMean), all).Estimate()
		if off(median.BitsPerSecond, c.median) > 0.02 || median.Samples != 20_000 {
			t.Errorf("%s: median %+v, want %.4g", name, median, c.median)
		}
		if off(mean.BitsPerSecond, c.mean) > 0.05 || mean.Kept != 20_000 {
			t.Errorf("%s: mean %+v, want %.4g", name, mean, c.mean)
		}
	}
}

func TestCannotTell(t *testing.T) {
	oneStamp := testPath{rate: 1e9, burst: 16, load: 0.01, hold: time.Millisecond}.arrivals(1, 1024)
	small, late, reordered := make([]Arrival, 1024), make([]Arrival, 1024), make([]Arrival, 1024)
	for i := range small {
		at := time.Duration(i) * time.Millisecond
		small[i] = Arrival{Number: uint64(i), At: at, Bytes: 100}
		late[i] = Arrival{Number: uint64(i), Sent: at, At: at, Bytes: fullBytes}
		reordered[i] = Arrival{Number: uint64(i ^ 1), At: at, Bytes: fullBytes}
	}
	for name, c := range map[string]struct {
		all  []Arrival
		want Basis
	}{
		"nothing": {nil, TooFewSamples}, "small packets": {small, TooFewSamples}, "reordered": {reordered, TooFewSamples},
		"sender waited for data": {late, TooFewSamples}, "one stamp a burst": {oneStamp, AllInBatches},
	} {
		for _, e := range []Estimator{new(PairMedian), new(PairMean), new(Aware)} {
			if got := feed(e, c.all).Estimate(); got.Known() || got.Basis != c.want {
				t.Errorf("%s: %T gave %+v", name, e, got)
			}
		}
	}
}

func TestTokenBucket(t *testing.T) {
	// 22 packets pass at once, and then the queue's worth at 10 Mbit/s.
	for queued, want := range map[time.Duration]float64{4: 0, 40: 10e6} {
		var aware Aware
		for i := range 24 * (22 + queued) {
			train, n := i/(22+queued), i%(22+queued)
			at := train*time.Second + n*200 + n/4*3*us + max(n-21, 0)*1200*us
			aware.Add(Arrival{Number: uint64(i), Sent: train * time.Second, At: at, Bytes: fullBytes})
		}
		if e := aware.Estimate(); math.Abs(e.BitsPerSecond-want) > 1e5 {
			t.Errorf("%d queued: %+v, want %g", queued, e, want)
		}
	}
}

func TestMemoryIsBounded(t *testing.T) {
	aware, median := new(Aware), new(PairMedian)
	const n = 6 * awareWindow
	for i := range n {
		a := Arrival{Number: uint64(i), Sent: time.Duration(i/32) * 384 * us, At: time.Duration(i) * 12 * us, Bytes: fullBytes}
		aware.Add(a)
		median.Add(a)
	}
	if cap(aware.steps) > 2*awareWindow || len(median.gaps.items) > pairSamples {
		t.Errorf("holding %d steps and %d pairs", cap(aware.steps), len(median.gaps.items))
	}
	if e := aware.Estimate(); off(e.BitsPerSecond, 1e9) > 1e-6 || e.Samples != n/32*31 {
		t.Errorf("got %+v", e)
	}
}

// FuzzEstimators feeds what a hostile sender or a broken clock might.
func FuzzEstimators(f *testing.F) {
	f.Add([]byte{0, 12, 0, 12, 0, 0, 0, 200, 0, 1, 0, 1, 1, 90})
	f.Add([]byte{0, 0, 0, 0, 64, 255, 128, 3, 2, 7})
	f.Fuzz(func(t *testing.T, script []byte) {
		var all []Arrival
		a := Arrival{Bytes: fullBytes}
		for i := 0; len(script) > 1 && i < 600; i += 2 {
			op, size := script[i%len(script)], time.Duration(script[(i+1)%len(script)])
			a.Number += 1 + uint64(op>>7)
			a.Sent += time.Duration(op&3) * 40 * us
			a.At += size << (op >> 2 & 15 * 4) * (1 - 2*time.Duration(op>>6&1))
			all = append(all, a)
		}
		aware := feed(new(Aware), all)
		aware.Coalescence()
		capacity, rate := feedLive(new(Live), all)
		figures := []float64{capacity, rate}
		for _, e := range []Estimator{aware, feed(new(PairMedian), all), feed(new(PairMean), all)} {
			got := e.Estimate()
			figures = append(figures, got.BitsPerSecond, got.BitsPerSecond-got.Low, got.High-got.BitsPerSecond)
		}
		for _, v := range figures {
			if !(v >= 0) || math.IsInf(v, 0) {
				t.Fatalf("figures %v", figures)
			}
		}
	})
}
