package netlab

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"
	"testing"
	"time"
)

const us, ms = time.Microsecond, time.Millisecond

// testFrame is an ECN-capable IPv4 packet of 1500 bytes that holds a number.
func testFrame(number int) []byte {
	frame := make([]byte, ethernetBytes+1500)
	binary.BigEndian.PutUint16(frame[12:], etherIPv4)
	frame[14], frame[15] = 0x45, 0x02
	binary.BigEndian.PutUint32(frame[40:], uint32(number))
	return frame
}

type delivery struct {
	number int
	at     time.Duration
}

// drive offers n packets, a gap apart, from one second on.
func drive(cfg WireConfig, n int, gap time.Duration) (out []delivery, stats LaneStats) {
	l := newLane(cfg, 0, 1514)
	runUntil := func(end time.Duration) {
		for now := l.nextDue(); now < end; now = l.nextDue() {
			for frame := l.leave(now); frame != nil; frame = l.leave(now) {
				out = append(out, delivery{int(binary.BigEndian.Uint32(frame[40:])), now - time.Second})
			}
		}
	}
	for i := range n {
		at := time.Second + time.Duration(i)*gap
		runUntil(at)
		l.enter(at, 0, testFrame(i))
	}
	runUntil(never)
	return out, l.stats
}

func TestLaneDeliveryTimes(t *testing.T) {
	for name, c := range map[string]struct {
		cfg  WireConfig
		gap  time.Duration
		want []time.Duration // of five packets
	}{
		"perfect":    {WireConfig{}, us, []time.Duration{0, us, 2 * us, 3 * us, 4 * us}},
		"drop-tail":  {WireConfig{BitsPerSecond: 1e9, RTT: 2 * ms, Queue: 25 * us}, 0, []time.Duration{1012 * us, 1024 * us, 1036 * us}},
		"rx-usecs":   {WireConfig{Coalescing: Coalescing{Hold: 25 * us}}, 10 * us, []time.Duration{25 * us, 25 * us, 25 * us, 55 * us, 55 * us}},
		"rx-frames":  {WireConfig{Coalescing: Coalescing{Hold: 25 * us, Frames: 2}}, 10 * us, []time.Duration{10 * us, 10 * us, 30 * us, 30 * us, 65 * us}},
		"adapt up":   {WireConfig{Coalescing: Coalescing{Adaptive: true}}, 100 * us, []time.Duration{8 * us, 116 * us, 232 * us, 364 * us, 528 * us}},
		"adapt down": {WireConfig{Coalescing: Coalescing{Adaptive: true}}, ms, []time.Duration{8 * us, 1008 * us, 2008 * us, 3008 * us, 4008 * us}},
		"black hole": {WireConfig{BlackHoleAbove: 1499}, us, nil},
		"just fits":  {WireConfig{BlackHoleAbove: 1500}, 0, make([]time.Duration, 5)},
		"outage":     {WireConfig{Outage: true}, us, nil},
	} {
		out, s := drive(c.cfg, 5, c.gap)
		var got []time.Duration
		for _, d := range out {
			got = append(got, d.at)
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: delivered at %v, want %v", name, got, c.want)
		}
		if s.Entered != 5 || s.Delivered+s.QueueDrops+s.Blocked != 5 || s.Lateness != 0 {
			t.Errorf("%s: %+v", name, s)
		}
	}
}

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if math.Abs(got-want) > tolerance*want {
		t.Errorf("%s is %g, want %g", what, got, want)
	}
}

func TestLaneLossAndReordering(t *testing.T) {
	cfg := WireConfig{Loss: 0.05, Reorder: 0.1, Seed: 3}
	out, s := drive(cfg, 20000, 10*us)
	near(t, "loss", float64(20000-len(out)), 1000, 0.1)
	overtaken, highest := uint64(0), 0
	for _, d := range out {
		if highest = max(highest, d.number); d.number < highest {
			overtaken++
		}
	}
	near(t, "reordering", float64(overtaken), 1900, 0.1)
	near(t, "its count", float64(s.Reordered), float64(overtaken), 0.01)
	if again, _ := drive(cfg, 20000, 10*us); !slices.Equal(again, out) {
		t.Error("the same seed gave another run")
	}
}

// Sparse probes see the mean wait of an M/D/1 queue: load / (2 (1 - load)) packet times.
func TestCrossTraffic(t *testing.T) {
	_, s := drive(WireConfig{BitsPerSecond: 1e9, CrossLoad: 0.5}, 10000, 2*ms)
	near(t, "the mean wait", float64(s.Queued)/10000, float64(6*us), 0.1)

	// A packet every 24 µs takes the half that is left, and one every 20 µs is too much.
	cfg := WireConfig{BitsPerSecond: 1e9, CrossLoad: 0.5, CrossConstant: true, Queue: ms, MarkAbove: ms / 2}
	if _, s := drive(cfg, 5000, 24*us); s.QueueDrops != 0 || s.Marked != 0 {
		t.Errorf("at capacity: %+v", s)
	}
	if _, s := drive(cfg, 5000, 20*us); s.QueueDrops == 0 || s.Marked < 4000 {
		t.Errorf("over capacity: %+v", s)
	}
}

func TestCheckRefuses(t *testing.T) {
	for _, cfg := range []WireConfig{
		{BitsPerSecond: -1}, {BitsPerSecond: math.NaN()}, {Loss: 1.5}, {Reorder: math.NaN()}, {RTT: time.Hour}, {CrossLoad: 0.5},
	} {
		if cfg.Check() == nil {
			t.Errorf("accepted %+v", cfg)
		}
	}
}

// A mark changes the ECN field alone, and keeps the sum of an IPv4 header.
func FuzzFrame(f *testing.F) {
	f.Add(testFrame(0)[:60])
	f.Add(append([]byte{12: 0x86, 0xdd, 0x60, 0x10}, make([]byte, 40)...))
	f.Fuzz(func(t *testing.T, frame []byte) {
		marked := bytes.Clone(frame)
		isNeighbourly(frame)
		if !markCongestion(marked) {
			if !bytes.Equal(marked, frame) {
				t.Fatal("an unmarked frame changed")
			}
			return
		}
		sum := func(frame []byte) (s uint32) {
			for word := range slices.Chunk(frame[ethernetBytes:][:ipv4Bytes], 2) {
				s += uint32(binary.BigEndian.Uint16(word))
			}
			return s % 0xffff
		}
		if ip, version := ipPacket(marked); version == 4 && (ip[1]&3 != 3 || sum(marked) != sum(frame)) || version == 6 && ip[1]&0x30 != 0x30 {
			t.Fatalf("%x became %x", frame, marked)
		}
	})
}
