package loop

import (
	"math/rand/v2"
	"net/netip"
	"runtime"
	"sync"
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

type runFunc func(now time.Duration, p *Port) time.Duration

func (f runFunc) Run(now time.Duration, p *Port) Result { return Result{Next: f(now, p)} }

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
func TestRunNowLeavesOtherTimersAlone(t *testing.T) {
	port := newPort(t)
	var due atomic.Int64
	fired := make(chan struct{}, 1)
	var timed, inline Task
	timed.Init(runFunc(func(now time.Duration, _ *Port) time.Duration {
		if at := time.Duration(due.Load()); now < at {
			return at
		}
		fired <- struct{}{}
		return never
	}), port)
	inline.Init(runFunc(func(now time.Duration, _ *Port) time.Duration { return now + time.Hour }), port)
	for range 50 {
		at := mono.Now() + time.Millisecond
		due.Store(int64(at))
		timed.Wake()
		time.Sleep(200 * time.Microsecond)
		for mono.Now() < at {
			inline.RunNow()
		}
		await(t, "the timer", fired)
	}
}

func TestAWokenTaskGoesAheadOfBusyOnes(t *testing.T) {
	port := newPort(t)
	var turns atomic.Int64
	var heartbeat Task
	waited := make(chan int64, 1)
	heartbeat.Init(runFunc(func(time.Duration, *Port) time.Duration {
		waited <- turns.Swap(1 << 40)
		return never
	}), port)
	const busy, wakeAt = 1000, 5000
	for range busy {
		task := new(Task)
		task.Init(runFunc(func(now time.Duration, _ *Port) time.Duration {
			if n := turns.Add(1); n == wakeAt {
				heartbeat.Wake()
			} else if n > 1<<40 {
				return never
			}
			return now
		}), port)
		task.Wake()
	}
	if n := await(t, "the heartbeat", waited) - wakeAt; n > sendBudget {
		t.Errorf("it waited for %d turns of %d busy tasks", n, busy)
	}
}

// mover goes to the other port with each run.
type mover struct {
	t     *testing.T
	ports [2]*Port
	runs  int
	done  chan struct{}
}

func (m *mover) Run(_ time.Duration, p *Port) Result {
	const moves = 1000
	if m.runs == moves {
		return Result{Next: never}
	}
	if p != m.ports[m.runs%2] {
		m.t.Errorf("run %d is on the wrong port", m.runs)
	}
	m.runs++
	if m.runs == moves {
		close(m.done)
	}
	return Result{MoveTo: m.ports[m.runs%2]}
}

func TestATaskMovesBetweenLoopsWhileItIsWoken(t *testing.T) {
	m := &mover{t: t, ports: [2]*Port{newPort(t), newPort(t)}, done: make(chan struct{})}
	var task Task
	task.Init(m, m.ports[0])
	for range 1000 {
		task.RunNow()
	}
	await(t, "the last move", m.done)
}

// echo is a task whose reader waits for each datagram that it sends to itself.
type echo struct {
	task    Task
	flow    link.Flow
	sendAt  atomic.Int64
	arrived chan struct{}
}

func (e *echo) Run(now time.Duration, p *Port) Result {
	at := time.Duration(e.sendAt.Load())
	if now < at {
		return Result{Next: at}
	}
	e.sendAt.Store(int64(never))
	p.Send(&e.flow, nil, []byte{1})
	return Result{Next: never}
}

func (e *echo) Handle(_ time.Duration, p *Port, _ []link.Packet) {
	p.CountReader(&e.task)
	e.arrived <- struct{}{}
}

func (*echo) LinkFailed(error) {}

// No timer makes up for a lost wake-up, so one would hang here.
func TestNoWakeupIsLostBetweenALoopAndItsBorrowers(t *testing.T) {
	for seed := range uint64(12) {
		l, err := New(Options{Spin: seed%4 == 3})
		if err != nil {
			t.Fatal(err)
		}
		var callers sync.WaitGroup
		for i := range 1 + seed%3 {
			callers.Go(func() { exchangeAtRandom(t, l, rand.New(rand.NewPCG(seed, i))) })
		}
		callers.Wait()
		l.Close()
	}
}

func exchangeAtRandom(t *testing.T, l *Loop, r *rand.Rand) {
	socket, err := udplink.Open(netip.MustParseAddrPort("127.0.0.1:0"), udplink.Options{})
	if err != nil {
		t.Error(err)
		return
	}
	defer socket.Close()
	e := &echo{flow: link.Flow{Local: socket.Addr(), Remote: socket.Addr()}, arrived: make(chan struct{}, 1)}
	port, err := l.Add(socket, e)
	if err != nil {
		t.Error(err)
		return
	}
	defer port.Remove()
	e.task.Init(e, port)
	for range 200 {
		e.sendAt.Store(int64(mono.Now() + time.Duration(r.Int64N(2)*r.Int64N(int64(2*busyPollTime)))))
		[]func(){e.task.Wake, e.task.RunNow, e.task.RunNow}[r.IntN(3)]()
		[]func(){runtime.Gosched, e.task.Poll, e.task.Poll}[r.IntN(3)]()
		select {
		case <-e.arrived:
		case <-time.After(30 * time.Second):
			t.Error("a datagram was never sent, or never read")
			return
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
		for due := lagging() + 5*time.Millisecond; ; p.wait(false) {
			now := lagging()
			if now >= due {
				return
			}
			p.wakeBy(now, due)
		}
	}()
	await(t, "the timer", woke)
}

func TestASparseTaskDoesNotWaitForARoundOfBulkOnes(t *testing.T) {
	l := new(Loop)
	port := &Port{loop: l, closed: true} // which takes packets without a link
	bursts, beatAfter := 0, -1
	for range 1000 {
		task := new(Task)
		task.Init(runFunc(func(now time.Duration, p *Port) time.Duration {
			for range BulkPackets {
				p.Send(nil, nil, nil)
			}
			bursts++
			return now + 1
		}), port)
		l.runTask(1, task)
	}
	var heartbeat Task
	heartbeat.Init(runFunc(func(time.Duration, *Port) time.Duration {
		beatAfter = bursts
		return never
	}), port)
	heartbeat.WakeBy(port, 3)
	bursts = 0
	l.transmit(4)
	if beatAfter != 0 || bursts != sendBudget/BulkPackets {
		t.Errorf("the heartbeat came after %d bursts, in an iteration of %d", beatAfter, bursts)
	}
}
