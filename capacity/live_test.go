package capacity

import (
	"testing"
	"time"
	"unsafe"
)

func TestLiveFollowsAConnection(t *testing.T) {
	for name, c := range map[string]struct {
		path      testPath
		tolerance float64
	}{
		"pairs only":            {testPath{rate: 100e6, load: 0.5, pairsOnly: true}, 0.01},
		"cross traffic":         {testPath{rate: 1e9, burst: 8, load: 0.4, access: 3, cross: 0.5, jitter: 2 * us}, 0.03},
		"full fast link":        {testPath{rate: 10e9, burst: 64, load: 0.5, cross: 0.5}, 0.03},
		"stalls":                {testPath{rate: 1e9, burst: 8, load: 0.5, stalls: 200, cpu: 2500}, 0.03},
		"bursts outlast a hold": {testPath{rate: 1e9, burst: 64, load: 0.3, hold: 100 * us, cpu: 2500}, 0.03},
		"busy link, long hold":  {testPath{rate: 10e9, burst: 64, load: 0.95, hold: 250 * us, cpu: 200}, 0.15},
		"one stamp a batch":     {testPath{rate: 1e9, burst: 8, load: 0.95, hold: 125 * us, throttle: true}, 0.10},
	} {
		got, _ := feedLive(new(Live), c.path.arrivals(1, 100_000))
		if off(got, c.path.rate) > c.tolerance {
			t.Errorf("%s: %.4g bit/s, want %.4g", name, got, c.path.rate)
		}
	}
}

func TestLiveFollowsAChangeOfPath(t *testing.T) {
	var l Live
	feedLive(&l, testPath{rate: 1e9, burst: 4, load: 0.5}.arrivals(1, 20_000))
	if got, _ := feedLive(&l, testPath{rate: 1e8, burst: 4, load: 0.5}.arrivals(1, 5000)); off(got, 1e8) > 0.01 {
		t.Errorf("%.4g bit/s after the path fell to 1e8", got)
	}
}

func TestLiveCannotTellFromOneStampPerBurst(t *testing.T) {
	p := testPath{rate: 1e9, burst: 8, load: 0.2, hold: 150 * us}
	capacity, rate := feedLive(new(Live), p.arrivals(1, 20_000))
	if capacity != 0 || off(rate, 0.2e9) > 0.1 {
		t.Errorf("capacity %.4g, arrival rate %.4g; want 0 and 2e8", capacity, rate)
	}
}

func TestLiveVerifiesOnlyWhatBatchesCannotHaveMade(t *testing.T) {
	for name, c := range map[string]struct {
		path             testPath
		wireStamps, want bool
	}{
		"pairs at a low rate":    {path: testPath{rate: 100e6, load: 0.01, pairsOnly: true}, want: true},
		"bursts outlast a hold":  {path: testPath{rate: 1e9, burst: 64, load: 0.3, hold: 100 * us, cpu: 2500}, want: true},
		"a hardware clock":       {path: testPath{rate: 10e9, load: 0.01, pairsOnly: true}, wireStamps: true, want: true},
		"each pair in one batch": {path: testPath{rate: 1e9, load: 0.01, pairsOnly: true, hold: 50 * us, cpu: 2000}},
		"slots of 8 ms":          {path: testPath{rate: 200e6, burst: 4, load: 0.005, hold: 8000 * us, throttle: true, cpu: 2000}},
	} {
		l := Live{WireStamps: c.wireStamps}
		feedLive(&l, c.path.arrivals(1, 20_000))
		if got := l.Verified(); (got > 0) != c.want || c.want && off(got, c.path.rate) > 0.03 {
			t.Errorf("%s: %.4g bit/s of %.4g, want a figure: %v", name, got, c.path.rate, c.want)
		}
	}
}

func TestArrivalRate(t *testing.T) {
	for name, c := range map[string]struct {
		path    testPath
		packets int
		want    float64
	}{
		"after eight packets":   {testPath{rate: 1e8, burst: 16, load: 1}, 8, 1e8},
		"slow pacing":           {testPath{rate: 1e9, load: 0.001, pairsOnly: true}, 64, 1e6},
		"coalesced":             {testPath{rate: 1e9, burst: 4, load: 0.5, hold: 250 * us, cpu: 300}, 800, 5e8},
		"pauses between rounds": {testPath{rate: 1e9, burst: 32, load: 0.01}, 128, 1e9},
		"receiver stalls":       {testPath{rate: 1e9, burst: 4, load: 0.5, stalls: 100, cpu: 300}, 8000, 5e8},
	} {
		var l Live
		for _, a := range c.path.arrivals(1, c.packets) {
			l.Add(a)
		}
		if got := l.ArrivalRate(); off(got, c.want) > 0.05 {
			t.Errorf("%s: %.4g bit/s, want %.4g", name, got, c.want)
		}
	}
}

func TestLiveIsSmallUntilBulkData(t *testing.T) {
	var l Live
	for i := range 1000 {
		l.Add(Arrival{Number: uint64(i), At: time.Duration(i) * us, Bytes: 100})
		l.Capacity()
	}
	if size := unsafe.Sizeof(l); size >= 200 || l.steps != nil {
		t.Errorf("holds %d bytes and %d steps", size, cap(l.steps))
	}
}

func BenchmarkLive(b *testing.B) {
	all := testPath{rate: 10e9, burst: 32, load: 0.9, cross: 0.05, jitter: 100}.arrivals(1, 1<<16)
	var l Live
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		if l.Add(all[i%len(all)]); i%8192 == 0 { // one SYN
			l.Capacity()
			l.ArrivalRate()
		}
	}
}
