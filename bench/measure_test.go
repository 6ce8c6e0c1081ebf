package bench

import (
	"bytes"
	"cmp"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestPatternFindsDamage(t *testing.T) {
	p := newPattern("cookie", 1<<18)
	rapid.Check(t, func(t *rapid.T) {
		offset := rapid.Int64Range(0, 1<<50).Draw(t, "offset")
		data := bytes.Clone(p.at(3, offset, rapid.IntRange(16, 1<<18).Draw(t, "size")))
		if err := p.check(3, offset, data); err != nil {
			t.Fatal(err)
		}
		shift := 1456 * rapid.Int64Range(1, period-1).Draw(t, "packets")
		if p.check(4, offset, data) == nil || p.check(3, offset+shift, data) == nil {
			t.Fatal("data of another stream or place passed")
		}
		at := rapid.IntRange(0, len(data)-1).Draw(t, "at")
		data[at] ^= 1
		if err := p.check(3, offset, data); err == nil || !strings.Contains(err.Error(), fmt.Sprint("byte ", offset+int64(at), " ")) {
			t.Fatalf("a flipped bit at %d gave %v", at, err)
		}
	})
}

func TestBottleneck(t *testing.T) {
	const s = time.Second
	for name, c := range map[string]struct {
		opt              Options
		limited          limits
		lost, drops      int64
		sending, reading time.Duration // CPU time in one second
		want             Bottleneck
	}{
		"lossy path":        {limited: limits{Congestion: s}, lost: 100, want: BottleneckPath},
		"full path":         {limited: limits{Congestion: s}, want: BottleneckPath},
		"busy, lossy path":  {limited: limits{Congestion: s}, lost: 100, sending: s, want: BottleneckPath},
		"full ring":         {limited: limits{Congestion: s}, lost: 100, drops: 90, want: BottleneckHostDrops},
		"queue in the host": {limited: limits{Congestion: s}, reading: s, want: BottleneckCPU},
		"slow loop":         {limited: limits{CPU: s, Congestion: s / 2}, want: BottleneckCPU},
		"slow writer":       {limited: limits{Application: s}, sending: s, want: BottleneckCPU},
		"slow reader":       {limited: limits{PeerWindow: s}, reading: s, want: BottleneckCPU},
		"small window":      {opt: Options{WindowBytes: 1 << 16}, limited: limits{PeerWindow: s}, reading: s, want: BottleneckWindow},
		"small writes":      {opt: Options{BlockBytes: 10}, limited: limits{Application: s}, sending: s, want: BottleneckApplication},
		"rate reached":      {opt: Options{Rate: 8e6}, limited: limits{CPU: s}, want: BottleneckApplication},
		"rate out of reach": {opt: Options{Rate: 80e6}, limited: limits{Congestion: s}, want: BottleneckPath},
	} {
		opt, err := c.opt.resolve()
		if err != nil {
			t.Fatal(err)
		}
		f := flow{
			opt: opt, end: 1,
			sender:   &totals{Streams: []streamTotals{{Packets: 10000, Lost: c.lost, Limited: c.limited}}, Elapsed: s, CPUs: 4, CPU: cpuTime{User: c.sending}},
			receiver: &totals{Streams: []streamTotals{{Bytes: 1e6, Elapsed: s}}, Elapsed: s, CPUs: 4, CPU: cpuTime{System: c.reading}, ReceiveDrops: c.drops},
		}
		if d := f.describe(0, true); d.Bottleneck != c.want || strings.Contains(d.Evidence, "sender") || strings.Contains(d.Evidence, "receiver") {
			t.Errorf("%s: got %s (%s), want %s", name, d.Bottleneck, d.Evidence, c.want)
		}
	}
}

func TestACountThatStreamsShareUnevenlyIsNoShortfall(t *testing.T) {
	for _, c := range []struct {
		packets       int64
		bitsPerSecond float64
		want          Bottleneck
	}{{3, 3e6, BottleneckApplication}, {5, 2.5e6, BottleneckApplication}, {4000, 3e6, BottleneckCPU}} {
		end := &totals{Host: new(hostTotals), Elapsed: time.Second}
		var d Direction
		flow{opt: Options{Rate: 1e6, Streams: 4}, sender: end, receiver: end}.account(&d, Transfer{BitsPerSecond: c.bitsPerSecond, Datagrams: &Datagrams{Packets: c.packets}}, c.packets)
		if d.Bottleneck != c.want {
			t.Errorf("%+v: got %s (%s)", c, d.Bottleneck, d.Evidence)
		}
	}
}

func TestPoliceAveragesOverItsWindow(t *testing.T) {
	for _, c := range []struct {
		name  string
		bytes func(seconds float64) float64 // the limit is 1e6 a second
		ends  bool
	}{
		{"at the limit", func(s float64) float64 { return 1e6 * s }, false},
		{"in bursts", func(s float64) float64 { return 1e6 * math.Ceil(s) }, false},
		{"a fifth over", func(s float64) float64 { return 1.2e6 * s }, true},
		{"saving up", func(s float64) float64 { return 2e6 * max(s-50, 0) }, true},
	} {
		police := Limits{}.police(8e6)
		var err error
		for age := patrolPeriod; age < time.Minute && err == nil; age += patrolPeriod {
			err = police(age, int64(c.bytes(age.Seconds())))
		}
		if (err != nil) != c.ends {
			t.Errorf("%s: %v", c.name, err)
		}
	}
}

// Whatever a client sends, the server either refuses it or can afford it.
func FuzzMessage(f *testing.F) {
	for _, m := range []message{{Hello: &Options{Streams: 2, Bidir: true, Blocks: 5, Controller: "aimd"}}, {Hello: &Options{Datagrams: true, Blocks: 5}}, {Totals: &totals{}}, {Error: "x"}} {
		var b bytes.Buffer
		if err := writeMessage(&b, m); err != nil {
			f.Fatal(err)
		}
		f.Add(b.Bytes())
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := readMessage(bytes.NewReader(data), maxClientMessageBytes)
		if err != nil || m.Hello == nil {
			return
		}
		o, err := m.Hello.resolve()
		if o.Datagrams {
			o.BlockBytes = cmp.Or(o.BlockBytes, 1500) // as the path would settle it
		}
		if err == nil && (o.conns() < 1 || o.conns() > 2*maxStreams+1 || o.BlockBytes < 1 || o.BlockBytes > maxBlockBytes ||
			o.quota() < 0 || (o.quota() == 0) == (o.Duration == 0)) {
			t.Fatalf("accepted %+v", o)
		}
	})
}
