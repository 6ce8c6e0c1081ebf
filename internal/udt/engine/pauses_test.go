package engine

import (
	"container/heap"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// slicedPath is a bottleneck behind a sender that runs for so long in each cycle.
type slicedPath struct {
	packetsPerSecond    float64
	rtt, queue          time.Duration
	running, cycle      time.Duration
	capPacketsPerSecond float64
}

// run returns the packets a second that arrive once the flow has settled, and the sender's statistics.
func (k slicedPath) run(t *testing.T) (perSecond float64, sender Stats) {
	const settling, measured = 4 * time.Second, 3 * time.Second
	p := newPair(t, setup{rtt: k.rtt, payload: 100, window: 100_000, controller: cc.Default})
	a, b, start := p.a, p.b, p.now
	a.SetMaxRate(start, k.capPacketsPerSecond*float64(p.payload))
	free := start
	a.filter = func(h wire.Header, body []byte) bool {
		if free = max(free, p.now); free-p.now <= k.queue {
			free += time.Duration(float64(time.Second) / k.packetsPerSecond)
			var head [wire.HeaderBytes]byte
			h.Put(&head)
			p.deliver(b, append(head[:], body...), free-p.now+k.rtt/2)
		}
		return false
	}
	var sleepsUntil time.Duration
	awake := func(at time.Duration) time.Duration {
		if at = max(at, sleepsUntil); (at-start)%k.cycle >= k.running {
			return at + k.cycle - (at-start)%k.cycle
		}
		return at
	}
	var waiting []flight // in the sender's socket
	read := 0
	for end := start + settling + measured; p.now < end; {
		for len(p.air) > 0 && p.air[0].at <= p.now {
			if f := heap.Pop(&p.air).(flight); f.to == a {
				waiting = append(waiting, f)
			} else {
				b.Receive(p.now, &Input{Data: f.data, At: f.at})
			}
		}
		if n, _ := b.Read(p.scratch); p.now > start+settling {
			read += n
		}
		b.transmit()
		if awake(p.now) == p.now {
			for _, f := range waiting {
				a.Receive(p.now, &Input{Data: f.data, At: f.at})
			}
			waiting = waiting[:0]
			for a.Writable() {
				if _, err := a.Write(p.scratch); err != nil {
					t.Fatal(err)
				}
			}
			a.transmit()
			if _, at := a.nextSend(); at-p.now > time.Millisecond { // which no loop polls for
				sleepsUntil = p.now + k.cycle - (p.now-start)%k.cycle
			}
		}
		next := min(b.NextWake(), awake(max(min(a.NextWake(), end), p.now)))
		if len(waiting) > 0 {
			next = min(next, awake(p.now))
		}
		if len(p.air) > 0 {
			next = min(next, p.air[0].at)
		}
		p.now = max(next, p.now+time.Microsecond)
	}
	return float64(read/p.payload) / measured.Seconds(), a.Stats(p.now)
}

func TestASenderThatRunsInSlicesKeepsItsShareOfThePath(t *testing.T) {
	t.Parallel()
	for seed := range uint64(60) {
		r := rand.New(rand.NewPCG(seed, 3))
		spread := func(least, most float64) float64 { return least * math.Pow(most/least, r.Float64()) }
		k := slicedPath{
			packetsPerSecond: spread(200, 40_000), rtt: time.Duration(spread(1e5, 1e8)), queue: time.Duration(spread(1e7, 1e8)),
			running: 8 * time.Millisecond, cycle: time.Duration(spread(2e7, 8e7)),
		}
		got, stats := k.run(t)
		if want := k.packetsPerSecond * k.running.Seconds() / k.cycle.Seconds(); got < want {
			t.Errorf("%+v: %.0f packets a second, want %.0f or more", k, got, want)
		}
		if held := stats.Limited; k.packetsPerSecond > 10_000 && held[LimitHost] < held[LimitPacing] {
			t.Errorf("%+v: the host is not named as the limit: %v", k, held)
		}
	}
}

func TestASenderThatRunsInSlicesHoldsItsCap(t *testing.T) {
	t.Parallel()
	for _, want := range []float64{30, 300, 3000} {
		k := slicedPath{
			packetsPerSecond: 100_000, rtt: time.Millisecond, queue: 10 * time.Millisecond,
			running: 100 * time.Microsecond, cycle: 20 * time.Millisecond, capPacketsPerSecond: want,
		}
		if got, stats := k.run(t); math.Abs(got/want-1) > 0.02 || stats.Limited[LimitHost] > stats.Limited[LimitRateCap]/10 {
			t.Errorf("%.0f packets a second under a cap of %.0f, held by %v", got, want, stats.Limited)
		}
	}
}

func TestALateSenderSavesUpNoCapBehindAShutWindow(t *testing.T) {
	const perSecond = 10_000
	p := newPair(t, setup{rtt: time.Millisecond, payload: 100, window: 2000, controller: func() cc.Controller { return steady{} }})
	p.a.SetMaxRate(p.now, perSecond*float64(p.payload))
	p.a.toWrite, p.b.paused = make([]byte, 1<<20), true
	p.run(time.Second, nil)
	before := p.a.traffic.PacketsSent
	p.b.paused, p.a.pauses = false, pauses{count: habitualPauses, endedAt: p.now}
	p.a.setSlack(p.now)
	p.run(20*time.Millisecond, nil)
	if sent := p.a.traffic.PacketsSent - before; sent == 0 || sent > perSecond/40 {
		t.Errorf("%d packets left in 20 ms", sent)
	}
}

func TestNoTimeIsLostBeforeAnythingIsDue(t *testing.T) {
	c := newPair(t, setup{controller: func() cc.Controller { return steady{Rate: 1} }}).a
	c.pauses.count = habitualPauses
	c.sender.limit, c.sender.limitSince = LimitPacing, 0
	if lost := c.lostToPause(30 * time.Second); lost != 0 { // soon after boot, and so within the pacer's slack of zero
		t.Errorf("lost %v", lost)
	}
}
