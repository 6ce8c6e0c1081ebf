package netpath

import (
	"io"
	"math"
	"slices"
	"strings"
	"testing"
	"time"
)

const us, ms = time.Microsecond, time.Millisecond

type arrival struct {
	number   int
	sent, at time.Duration
}

func parse(t *testing.T, spec string) Path {
	t.Helper()
	p, err := Parse(spec, func(text string) (io.ReadCloser, error) {
		return io.NopCloser(strings.NewReader(strings.ReplaceAll(text, " ", "\n"))), nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return p
}

// offer sends n full packets a gap apart on a path's way out.
func offer(t *testing.T, spec string, n int, gap time.Duration) (out []arrival) {
	t.Helper()
	lane := NewLane(parse(t, spec).Out, 1)
	var line Line[arrival]
	collect := func(until time.Duration) {
		for due := line.Due(); due < until; due = line.Due() {
			a := line.Pop()
			a.at = due
			out = append(out, a)
		}
	}
	for i := range n {
		now := time.Duration(i) * gap
		collect(now)
		if fate := lane.Pass(now, fullBytes, false); fate.Outcome == Delivered {
			line.Put(arrival{number: i, sent: now}, fate.Due, fate.SwapBack)
		}
	}
	collect(Never)
	if !slices.IsSortedFunc(out, func(a, b arrival) int { return int(min(max(a.at-b.at, -1), 1)) }) {
		t.Errorf("%s: deliveries go back in time", spec)
	}
	return out
}

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if math.Abs(got-want) > tolerance*want {
		t.Errorf("%s is %g, want %g", what, got, want)
	}
}

func TestDeliveryTimes(t *testing.T) {
	for spec, want := range map[string][]time.Duration{ // of four packets, 1 ms apart
		"rate=6M,rtt=2ms":                       {3 * ms, 5 * ms, 7 * ms, 9 * ms},
		"rate=3M,queue=1p":                      {4 * ms, 8 * ms},
		"rate=12M,change=2ms/6M":                {ms, 2 * ms, 4 * ms, 6 * ms},
		"rtt=20ms,route=2ms/2ms":                {3 * ms, 4 * ms, 10 * ms, 11 * ms},
		"rtt=2ms,outage=1ms/2ms":                {ms, 4 * ms},
		"rtt=2ms,slot=3ms":                      {3 * ms, 3*ms + us, 3*ms + 2*us, 6 * ms},
		"trace=2 2 5":                           {2 * ms, 2 * ms, 5 * ms, 7 * ms},
		"gather=2/10ms,queue=9p":                {10 * ms, 10 * ms, 20 * ms, 20 * ms},
		"police=6M/1500":                        {0, 2 * ms},
		"mtu=1499":                              nil,
		"back.rate=1M,back.rtt=1s,back.loss=9%": {0, ms, 2 * ms, 3 * ms},
	} {
		var got []time.Duration
		for _, a := range offer(t, spec, 4, ms) {
			got = append(got, a.at)
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s: delivered at %v, want %v", spec, got, want)
		}
	}
}

func TestBurstLossHasItsShareAndLength(t *testing.T) {
	const n = 500_000
	out, bursts := offer(t, "loss=2%/5", n, us), 0.0
	for i := 1; i < len(out); i++ {
		if out[i].number > out[i-1].number+1 {
			bursts++
		}
	}
	lost := float64(n - len(out))
	near(t, "share lost", lost/n, 0.02, 0.06)
	near(t, "burst length", lost/bursts, 5, 0.06)
}

func TestASwappedPacketBeatsTheDelay(t *testing.T) {
	early, late := 0.0, 0.0
	for _, a := range offer(t, "rtt=40ms,swap=1%/8", 100_000, 100*us) {
		switch off := a.at - a.sent - 20*ms; {
		case off < -800*us:
			t.Fatalf("packet %d is %v early", a.number, -off)
		case off < 0:
			early++
		case off > 0:
			late++
		}
	}
	near(t, "early packets", early, 1000, 0.1)
	near(t, "late packets", late, 1000, 0.1)
}

func TestWanderAndStallsKeepOrder(t *testing.T) {
	for spec, wantMean := range map[string]time.Duration{"wander=10ms/100ms": 5 * ms, "stall=30ms/100ms": 1500 * us} {
		var sum, most time.Duration
		out := offer(t, spec, 200_000, ms)
		for i, a := range out {
			if sum, most = sum+a.at-a.sent, max(most, a.at-a.sent); a.number != i {
				t.Fatalf("%s: packet %d came in place %d", spec, a.number, i)
			}
		}
		near(t, spec+": mean delay", float64(sum)/float64(len(out)), float64(wantMean), 0.06)
		if most > 31*ms {
			t.Errorf("%s: a delay of %v", spec, most)
		}
	}
}

// Under a steady 5% too much, CoDel's drops speed up until they make up for it.
func TestCoDelHoldsAnOverloadDown(t *testing.T) {
	last := func(spec string) time.Duration {
		out := offer(t, spec, 60_000, ms*20/21)
		return out[len(out)-1].at - out[len(out)-1].sent
	}
	if plain, managed := last("rate=12M,queue=2s"), last("rate=12M,queue=2s,codel"); plain < 1900*ms || managed > 40*ms {
		t.Errorf("the wait ends at %v without CoDel and %v with it", plain, managed)
	}
}

func TestAvailable(t *testing.T) {
	for spec, want := range map[string]float64{
		"rate=100M,loss=10%": 90e6, "rate=100M,change=5s/50M,outage=0s/1s": 65e6, "rate=1G,police=20M/64K": 20e6, "trace=1 1 2": 18e6,
	} {
		near(t, spec, parse(t, spec).Out.Available(10*time.Second), want, 0.001)
	}
}

func TestParseNamesCauseAndCure(t *testing.T) {
	for spec, want := range map[string]string{
		"speed=1G": "choose from rate, rtt", "rtt=40": "40ms", "loss=1%/4/2": "one part too many", "swap=1%": "swap=SHARE/PACKETS",
		"rate=5": "1 kbit/s", "wander=1s/1ms": "longer than the time between", "change=2s/1M,change=1s/1M": "in order",
		"police=1M/100": "at least 1500", "trace=x": "no files", strings.Repeat("red,", 20_000): "longer than",
	} {
		if _, err := Parse(spec, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30s: got %v, want %q", spec, err, want)
		}
	}
}

func TestReadTrace(t *testing.T) {
	for _, text := range []string{"1\n3\n", "\ufeff1\r\n\r\n 3", "\xff\xfe1\x00\n\x003\x00"} {
		if trace, err := ReadTrace(strings.NewReader(text)); err != nil || !slices.Equal(trace.chances, []time.Duration{ms, 3 * ms}) {
			t.Errorf("%q: got %v, %v", text, trace, err)
		}
	}
	for text, want := range map[string]string{"": "no time", "1\n1.5": "line 2 has \"1.5\"", "5\n4": "line 2 goes back", strings.Repeat("1", 1<<17): "too long"} {
		if _, err := ReadTrace(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.10q: got %v, want %q", text, err, want)
		}
	}
}

func TestEveryPathOnOfferParses(t *testing.T) {
	cases := slices.Concat(Pantheon(), Awkward())
	for i := range 3000 {
		cases = append(cases, RandomGenes(7, i).Case(Everywhere))
	}
	for _, c := range cases {
		if p := parse(t, c.Spec); p.Out.BitsPerSecond < 100e3 || p.Out.BitsPerSecond > 10e9 || p.RTT() > 600*ms {
			t.Errorf("%s is out of range", c.Spec)
		}
	}
	if len(Pantheon()) != 18 {
		t.Errorf("Pantheon has %d scenarios", len(Pantheon()))
	}
}

func FuzzParse(f *testing.F) {
	f.Add(RandomGenes(1, 1).Case(Everywhere).Spec)
	f.Add("gather=65535/1ns,outage=2000000h/2000000h,stall=1ns/1ns,slot=1ns")
	f.Fuzz(func(t *testing.T, spec string) {
		p, err := Parse(spec, nil)
		if err != nil {
			return
		}
		lane := NewLane(p.Out, 1)
		for now := range time.Duration(50) {
			if fate := lane.Pass(now*ms, fullBytes, true); fate.Outcome == Delivered && fate.Due < now*ms {
				t.Fatalf("a packet sent at %v is due at %v", now*ms, fate.Due)
			}
		}
	})
}

func TestQueueSizes(t *testing.T) {
	for text, want := range map[string]int{"24ms": 3000000, "100p": 150000, "0.5BDP": 6250000, "1us": 1500} {
		var q QueueSize
		if err := q.Set(text); err != nil || q.Bytes(1e9, 100*ms, 1500) != want {
			t.Errorf("%s is %d bytes (%v), want %d", text, q.Bytes(1e9, 100*ms, 1500), err, want)
		}
	}
}

func FuzzQueue(f *testing.F) {
	for _, seed := range []string{"24ms", "100p", "0.5bdp", "100", "-1p", "NaNp", "1e99bdp"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var q QueueSize
		if q.Set(text) == nil && q.Bytes(100*1e9, time.Second, 1500) < 1500 {
			t.Errorf("%q holds no packet", text)
		}
	})
}
