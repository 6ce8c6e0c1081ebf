package loop

import (
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/datapath/udplink"
)

type deaf struct{}

func (deaf) Handle(time.Duration, *Port, []link.Packet) {}
func (deaf) LinkFailed(error)                           {}

type turnFunc func(now time.Duration, p *Port) time.Duration

func (f turnFunc) Turn(now time.Duration, p *Port, _ int) time.Duration { return f(now, p) }

func newPort(t *testing.T) *Port {
	t.Helper()
	socket, err := udplink.Open(netip.MustParseAddrPort("127.0.0.1:0"), udplink.Options{})
	if err != nil {
		t.Fatal(err)
	}
	var pool Pool
	port, err := pool.Add(Options{}, socket, deaf{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		pool.Remove(port)
		_ = socket.Close()
	})
	return port
}

func await[T any](t *testing.T, what string, c <-chan T) T {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(30 * time.Second):
		t.Fatalf("%s never happened", what)
		panic("unreachable")
	}
}

// A task that runs inline just as another's timer falls due must not move that timer.
func TestRunLeavesOtherTimersAlone(t *testing.T) {
	port := newPort(t)
	var due atomic.Int64
	fired := make(chan struct{}, 1)
	var timed, inline Task
	timed.Init(turnFunc(func(now time.Duration, _ *Port) time.Duration {
		if at := time.Duration(due.Load()); now < at {
			return at
		}
		fired <- struct{}{}
		return never
	}), port)
	inline.Init(turnFunc(func(now time.Duration, _ *Port) time.Duration { return now + time.Hour }), port)
	for range 50 {
		at := mono.Now() + time.Millisecond
		due.Store(int64(at))
		timed.Wake()
		time.Sleep(200 * time.Microsecond)
		for mono.Now() < at {
			inline.Run()
		}
		await(t, "the timer", fired)
	}
}

func TestAWokenTaskGoesAheadOfBusyOnes(t *testing.T) {
	port := newPort(t)
	var turns atomic.Int64
	var heartbeat Task
	waited := make(chan int64, 1)
	heartbeat.Init(turnFunc(func(time.Duration, *Port) time.Duration {
		waited <- turns.Swap(1 << 40)
		return never
	}), port)
	const busy, wakeAt = 1000, 5000
	for range busy {
		task := new(Task)
		task.Init(turnFunc(func(now time.Duration, _ *Port) time.Duration {
			if n := turns.Add(1); n == wakeAt {
				heartbeat.Wake()
			} else if n > 1<<40 {
				return never
			}
			return now
		}), port)
		task.Wake()
	}
	if n := await(t, "the heartbeat", waited) - wakeAt; n > batchPackets {
		t.Errorf("it waited for %d turns of %d busy tasks", n, busy)
	}
}

func TestATaskMovesBetweenLoops(t *testing.T) {
	ports := [...]*Port{newPort(t), newPort(t)}
	seen := make(chan *Port, 1)
	var task Task
	task.Init(turnFunc(func(now time.Duration, p *Port) time.Duration {
		select {
		case seen <- p:
		default:
		}
		return now + 100*time.Microsecond
	}), ports[0])
	for i := range 100 {
		to := ports[(i+1)%2]
		task.Move(to)
		for await(t, "a turn", seen) != to {
			continue
		}
	}
}

func TestTheTimerIgnoresTheClocksOffset(t *testing.T) {
	p, err := newPoller()
	if err != nil {
		t.Fatal(err)
	}
	defer p.close()
	woke := make(chan struct{})
	go func() {
		defer close(woke)
		lagging := func() time.Duration { return mono.Now() - 50*time.Millisecond }
		for due := lagging() + 5*time.Millisecond; ; p.wait(nil, false) {
			now := lagging()
			if now >= due {
				return
			}
			p.wakeBy(now, due)
		}
	}()
	await(t, "the timer", woke)
}

// A light task's timer is not held up by heavy ones whose turns are overdue.
func TestALightTaskDoesNotWaitForARoundOfHeavyOnes(t *testing.T) {
	l := new(Loop)
	port := &Port{loop: l, failed: true} // which takes packets without a link
	bursts, beatAfter := 0, -1
	for range 1000 {
		task := new(Task)
		task.Init(turnFunc(func(now time.Duration, p *Port) time.Duration {
			for range bulkPackets {
				p.Send(nil, nil, nil)
			}
			bursts++
			return now
		}), port)
		l.runTask(1, task, 0)
	}
	var heartbeat Task
	heartbeat.Init(turnFunc(func(time.Duration, *Port) time.Duration {
		beatAfter = bursts
		return never
	}), port)
	heartbeat.WakeBy(port, 2)
	bursts = 0
	l.runDue(3)
	if beatAfter != 0 || bursts != batchPackets/bulkPackets {
		t.Errorf("the heartbeat came after %d bursts, in a turn of %d", beatAfter, bursts)
	}
}

func TestOnlyACrowdLengthensBursts(t *testing.T) {
	for _, c := range []struct{ tasks, packetsEach, want int }{
		{1, 80_000, 0},
		{3, 20_000, 0},
		{16, 5000, 4},
		{1000, 80, 64}, // 10 GbE
		{100, 8, 8},    // 100 Mbit/s
		{10_000, 1, 0}, // keep-alives
	} {
		var counted crowd
		tallies := make([]tally, c.tasks)
		for range c.packetsEach {
			for i := range tallies {
				counted.note(0, &tallies[i], 1)
			}
		}
		if counted.note(censusEvery, &tallies[0], 0); counted.burst != c.want {
			t.Errorf("%d tasks of %d packets: a burst of %d, want %d", c.tasks, c.packetsEach, counted.burst, c.want)
		}
		if counted.note(2*censusEvery, &tallies[0], 0); counted.burst != 0 {
			t.Errorf("a burst of %d outlived %d tasks", counted.burst, c.tasks)
		}
	}
}

func TestBulkTrafficIsToldFromConversation(t *testing.T) {
	for _, c := range []struct {
		name        string
		gap         time.Duration
		answerEvery int // packets
		naps        bool
	}{
		{"a train that is read packet by packet", 5 * time.Microsecond, 1000, true},
		{"quick exchanges of 4 KiB", 5 * time.Microsecond, 3, false},
		{"a slow stream", 120 * time.Microsecond, 1000, false},
	} {
		var seen traffic
		now, napped := time.Hour, false
		for i := 1; i <= 100; i++ {
			now += c.gap
			seen.received(now, []link.Packet{{Data: make([]byte, 1472)}})
			napped = napped || seen.nap(now) > 0
			if i%c.answerEvery == 0 {
				seen.answered()
			}
		}
		if napped != c.naps || seen.calm(now) == c.naps {
			t.Errorf("%s: napped %v, calm %v", c.name, napped, seen.calm(now))
		}
	}
}
