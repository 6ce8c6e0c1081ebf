package engine

import (
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/cc"
)

func unpaced() cc.Controller { return steady{} }

func TestRateCapsHold(t *testing.T) {
	for _, bytesPerSecond := range []float64{125e3, 12.5e6} {
		for _, shared := range []bool{false, true} {
			t.Run(fmt.Sprint(bytesPerSecond, shared), func(t *testing.T) {
				p := newPair(t, setup{controller: unpaced})
				seconds := 4e6 / bytesPerSecond * 2
				if p.a.toWrite = p.payloadOf(8e6); shared {
					p.a.toWrite, p.b.toWrite = p.a.toWrite[:4e6], p.a.toWrite[4e6:]
					p.a.cfg.SharedCap = new(SharedCap)
					p.b.cfg.SharedCap = p.a.cfg.SharedCap
					p.a.cfg.SharedCap.SetRate(p.now, bytesPerSecond)
				} else {
					p.a.SetMaxRate(p.now, bytesPerSecond)
				}
				span := time.Duration(0.9 * seconds * float64(time.Second))
				p.run(span, nil)
				a, b := float64(p.a.traffic.BytesSent), float64(p.b.traffic.BytesSent)
				if got := (a + b) / span.Seconds(); math.Abs(got/bytesPerSecond-1) > 0.01 {
					t.Errorf("sent %.0f bytes a second", got)
				}
				if shared && math.Abs(a/b-1) > 0.02 {
					t.Errorf("the cap was shared %.0f to %.0f", a, b)
				}
				if held := p.a.Stats(p.now).Limited; held[LimitRateCap] < span*9/10 {
					t.Errorf("limits %v do not blame the cap", held)
				}
			})
		}
	}
}

func TestACapShortensItsBurstsForAShallowQueue(t *testing.T) {
	const queuePackets = 24
	p := newPair(t, setup{rtt: 100 * time.Microsecond, controller: unpaced})
	overflows := 0
	p.a.spoils = func(packets int) bool {
		if packets > queuePackets {
			overflows++
		}
		return packets > queuePackets && overflows == 1
	}
	p.a.SetMaxRate(p.now, 500e6/8)
	p.toWriteAll(20e6)
	if p.must(time.Second, "the transfer", func() bool { return len(p.b.got) == 20e6 }); overflows < 1 || overflows > 5 {
		t.Errorf("%d bursts were too long", overflows)
	}
}

func TestSmallWritesLeaveAtOnce(t *testing.T) {
	for _, size := range []int{1, 1456} {
		p := newPair(t, setup{rtt: 100 * time.Microsecond, controller: cc.Default})
		start := p.now
		for i := 1; i <= 1000; i++ {
			p.a.toWrite = make([]byte, size)
			p.must(time.Second, "the question", func() bool { return len(p.b.got) == i*size })
			p.b.toWrite = make([]byte, size)
			p.must(time.Second, "the answer", func() bool { return len(p.a.got) == i*size })
		}
		if took := p.now - start; took > 1500*p.rtt {
			t.Errorf("1000 exchanges of %d bytes took %v, at an RTT of %v", size, took, p.rtt)
		}
	}
}

// The window starts at 8192 packets, and this path holds 20,000.
func TestTheWindowGrowsToThePath(t *testing.T) {
	p := newPair(t, setup{
		payload: 16, window: 1 << 20, rtt: 200 * time.Millisecond, loss: 0.001,
		controller: func() cc.Controller { return steady{Rate: 100_000} },
	})
	p.a.toWrite = p.payloadOf(16 * 400_000)
	p.run(2*time.Second, nil)
	before := p.a.traffic.PacketsSent
	p.run(time.Second, nil)
	if sent := p.a.traffic.PacketsSent - before; sent < 99_000 {
		t.Errorf("sent %d packets in a second, want 100000", sent)
	}
}

func TestAPausedReaderHoldsLittle(t *testing.T) {
	p := newPair(t, setup{window: 1 << 20, controller: func() cc.Controller { return steady{Rate: 20_000} }})
	p.b.paused, p.a.toWrite = true, p.payloadOf(20<<20)
	p.run(5*time.Second, nil)
	if held := p.budgets[0].UsedBytes() + p.budgets[1].UsedBytes(); held > 14<<20 {
		t.Errorf("%d bytes are held for a reader that does not read", held)
	}
}

type recorder struct {
	steady
	total   cc.Feedback
	updates int
}

func (r *recorder) Update(f *cc.Feedback) cc.Decision {
	r.updates++
	r.total.Sent += f.Sent
	r.total.Delivered += f.Delivered
	r.total.DeliveredOver += f.DeliveredOver
	r.total.Lost += f.Lost
	r.total.Passed += f.Passed
	r.total.RTT = f.RTT
	return cc.Decision(r.steady)
}

func TestFeedbackAddsUp(t *testing.T) {
	bothDialects(t, func(t *testing.T, plain bool) {
		p := newPair(t, setup{plain: plain})
		r := &recorder{steady: steady{Rate: 5000}}
		p.a.SetController(p.now, r)
		p.a.filter, p.a.toWrite = p.dropData(100, 2000, 2001), p.payloadOf(5000*1456)
		p.run(time.Minute, nil)
		f := r.total
		if f.Lost != 3 || math.Round(f.Sent) != 5003 || math.Abs(f.Delivered-5000) > 1 {
			t.Errorf("lost %d, sent %v, delivered %v", f.Lost, f.Sent, f.Delivered)
		}
		if rate := f.Delivered / f.DeliveredOver.Seconds(); math.Abs(rate/5000-1) > 0.03 {
			t.Errorf("delivery rate %.0f, want 5000", rate)
		}
		if f.RTT < p.rtt || f.RTT > p.rtt+2*time.Millisecond {
			t.Errorf("RTT %v, want %v", f.RTT, p.rtt)
		}
		if r.updates < 100 || r.updates > 106 {
			t.Errorf("%d updates for one second of sending, want one per SYN", r.updates)
		}
	})
}

func TestNonsenseFromAControllerOnlySlowsItDown(t *testing.T) {
	for _, bad := range []float64{math.NaN(), -5, math.Inf(1), math.Inf(-1), 1e-300} {
		p := newPair(t, setup{controller: func() cc.Controller { return steady{Rate: bad, Window: bad, Unacked: bad, Burst: -1} }})
		p.finish(p.sendAndClose(20_000), time.Minute)
	}
}

// Among many senders a slow connection keeps its rate, in fewer and longer bursts.
func TestAHostBurstSavesCallsAndKeepsTheRate(t *testing.T) {
	const rate, burst, seconds = 100, 32, 20
	p := newPair(t, setup{rtt: time.Millisecond, controller: func() cc.Controller { return steady{Rate: rate} }})
	p.a.quota.MinBurstPackets = burst
	p.a.toWrite = p.payloadOf(8e6)
	p.run(time.Second, nil)
	before, updates, updatedAt := p.a.traffic.PacketsSent, 0, p.a.congestion.updatedAt
	p.run(seconds*time.Second, func() bool {
		if p.a.congestion.updatedAt != updatedAt {
			updates, updatedAt = updates+1, p.a.congestion.updatedAt
		}
		return false
	})
	if sent := float64(p.a.traffic.PacketsSent - before); math.Abs(sent-rate*seconds) > 2*burst {
		t.Errorf("sent %.0f packets in %d s at %d a second", sent, seconds, rate)
	}
	if bursts := rate * seconds / burst; updates < bursts || updates > 3*bursts {
		t.Errorf("%d updates of the controller for %d bursts", updates, bursts)
	}
}

// Retransmissions wait out the pause after a burst, so a long one would pass for a stall.
func TestAHostBurstDoesNotStallASlowConnection(t *testing.T) {
	bothDialects(t, func(t *testing.T, plain bool) {
		p := newPair(t, setup{plain: plain, controller: func() cc.Controller { return steady{Rate: 3} }})
		p.a.quota.MinBurstPackets = 64
		p.a.filter = p.dropData(70, 140)
		p.finish(p.sendAndClose(400_000), 10*time.Minute)
	})
}

func TestPacedTimeIsWhatTheUnsentBytesTakeEvenAfterClose(t *testing.T) {
	for capBytesPerSecond, want := range map[float64]time.Duration{0: 50 * time.Millisecond, 145_600: 500 * time.Millisecond} {
		p := newPair(t, setup{controller: func() cc.Controller { return steady{Rate: 1000} }})
		p.a.SetMaxRate(p.now, capBytesPerSecond)
		_, _ = p.a.Write(make([]byte, 50*p.payload))
		p.a.Close(p.now)
		start, told := p.now, p.a.PacedTime()
		p.must(time.Second, "the last packet", func() bool { return p.a.unsentBytes() == 0 })
		if took := p.now - start; (told-want).Abs() > time.Microsecond || (took-want).Abs() > want/10 {
			t.Errorf("PacedTime is %v and the bytes took %v, want %v", told, took, want)
		}
	}
}
