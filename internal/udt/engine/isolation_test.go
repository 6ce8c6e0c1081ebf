package engine

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/host"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// world is many pairs on one clock. Their senders share a memory budget, a Credit
// and a SharedCap, and their receivers another budget.
type world struct {
	t                 *testing.T
	now               time.Duration
	sending, received *buffer.Budget
	credit            host.Credit
	sharedCap         SharedCap
	offerBytes        int
	scratch           []byte
	members           []*member
}

type member struct {
	*pair
	dueAt        time.Duration
	stoppedUntil time.Duration
	act          func() // the application, which runs after each event
}

func (w *world) add(r *rand.Rand, messages bool) *member {
	m := &member{pair: newPair(w.t, setup{
		seed: r.Uint64(), rtt: 100 * time.Microsecond, messages: messages, scratch: w.scratch, controller: cc.Default,
	}), act: func() {}}
	for _, e := range [...]*end{m.a, m.b} {
		cfg := e.cfg
		cfg.Wake = func() { m.dueAt = w.now }
		if e == m.a {
			cfg.SendBudget, cfg.Credit = w.sending, &w.credit
			cfg.SharedCap = &w.sharedCap
		} else {
			cfg.ReceiveBudget, e.quota.ReceiveBytes = w.received, w.offerBytes
		}
		e.Conn = New(w.now, cfg, e.session)
	}
	m.dueAt, w.members = w.now, append(w.members, m)
	return m
}

// run advances all pairs until done or for at most limit.
func (w *world) run(limit time.Duration, done func() bool) {
	for end := w.now + limit; !done(); {
		m := slices.MinFunc(w.members, func(a, b *member) int { return int(min(max(a.dueAt-b.dueAt, -1), 1)) })
		if m.dueAt > end {
			w.now = end
			return
		}
		w.now = max(w.now, m.dueAt)
		m.dueAt = Never
		if w.now < m.stoppedUntil {
			m.dueAt = m.stoppedUntil
			continue
		}
		m.now = w.now
		m.run(0, nil)
		m.act()
		m.dueAt = min(m.dueAt, m.a.NextWake(), m.b.NextWake())
		if len(m.air) > 0 {
			m.dueAt = min(m.dueAt, m.air[0].at)
		}
	}
}

// flood has m write without end, and forget what it reads. Its messages live for ttl, unless that is zero.
func (m *member) flood(messageBytes int, ttl time.Duration) {
	m.act = func() {
		m.b.got, m.b.messages = m.b.got[:0], nil
		for ok := true; ok && m.a.WriteErr() == nil && m.a.Writable(); {
			if m.messages {
				ok, _ = m.a.WriteMessage(m.scratch[:messageBytes], after(m.now, ttl), true)
			} else {
				_, _ = m.a.Write(m.scratch)
			}
		}
	}
}

func kill(m *member) { m.a.filter, m.b.filter = dropAll, dropAll }
func stop(m *member) { m.stoppedUntil = m.now + 3*time.Second }

func dropDataOnly(m *member) {
	m.a.filter = func(h wire.Header, _ []byte) bool { return !h.IsData() }
}

// faults are what may befall a connection that floods.
var faults = []func(m *member){
	func(*member) {},
	kill,
	stop,
	func(m *member) { m.b.paused = true },
	dropDataOnly,
	func(m *member) { m.a.Abort(m.now) },
}

// Whatever the others do, a request takes no longer than an equal share of the
// cap allows twice over, and the time in which their credit expires.
// A message has that bound up to the connection's minimum of memory. A longer one
// may need the reservation, which a dead peer keeps until PeerTimeout.
func TestNoConnectionIsHeldUpByItsNeighbours(t *testing.T) {
	const capBytesPerSecond = 20e6
	for seed := range uint64(max(*seeds/5, 1)) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			r := rand.New(rand.NewPCG(seed, 4))
			memory := pick[int64](r, 16<<20, 64<<20)
			w := &world{
				t: t, now: time.Hour, scratch: make([]byte, 1<<20), offerBytes: pick(r, 50_000, 500_000, 5<<20),
				sending: buffer.NewSendBudget(memory), received: buffer.NewReceiveBudget(memory),
			}
			w.sharedCap.SetRate(w.now, capBytesPerSecond)
			healthy, others := w.add(r, r.IntN(2) == 0), 1+r.IntN(80)
			for range others {
				w.add(r, r.IntN(2) == 0).flood(1+r.IntN(len(w.scratch)), pick(r, 0, 20*time.Millisecond))
			}
			requestBytes := 64 << 10
			if healthy.messages {
				requestBytes = buffer.MinimumBytes / healthy.payload * healthy.payload
			}
			bound := 2*time.Duration(float64((others+1)*requestBytes)/capBytesPerSecond*float64(time.Second)) + 3*host.CreditPeriod

			sound, worst := w.members[1:], time.Duration(0)
			for range 8 {
				// Often many fail at once and in one way, as when a machine goes down.
				fault, struck := pick(r, faults...), r.IntN(len(sound)+1)
				for _, m := range sound[:struck] {
					m.now, m.dueAt = w.now, w.now
					fault(m)
				}
				sound = sound[struck:]
				w.run(time.Duration(r.Int64N(int64(200*time.Millisecond))), func() bool { return false })
				took := w.request(healthy, requestBytes, bound)
				if took >= bound {
					t.Fatalf("beside %d others in %d MiB, a request did not arrive in %v: %+v", others, memory>>20, bound, healthy.a.Stats(w.now))
				}
				worst = max(worst, took)
			}
			t.Logf("at worst %v, of %v allowed", worst, bound)
		})
	}
}

// request returns how long so many bytes take to reach m's reader, or limit.
func (w *world) request(m *member, bytes int, limit time.Duration) time.Duration {
	start, written := w.now, !m.messages
	m.b.got, m.b.messages = nil, nil
	if written {
		m.a.toWrite = w.scratch[:bytes]
	}
	m.dueAt, m.act = w.now, func() {
		if !written {
			written, _ = m.a.WriteMessage(w.scratch[:bytes], Never, true)
		}
	}
	w.run(limit, func() bool { return len(m.b.got) == bytes || len(m.b.messages) == 1 })
	return w.now - start
}

// Each of the dead would take the credit in its place in the queue, and keep it until it expires.
func TestAQueueOfDeadConnectionsCostsOneExpiry(t *testing.T) {
	for name, fault := range map[string]func(*member){"dead": kill, "paused": stop, "data dropped": dropDataOnly} {
		r := rand.New(rand.NewPCG(1, 4))
		w := &world{t: t, now: time.Hour, scratch: make([]byte, 128<<10), offerBytes: 100_000}
		for range 300 {
			w.request(w.add(r, false), 1, time.Second) // whose ACK brings the offer
		}
		w.run(10*time.Millisecond, func() bool { return false })
		for _, m := range w.members[1:] {
			m.now, m.dueAt = w.now, w.now
			m.a.toWrite = w.scratch
			m.run(0, nil)
			fault(m)
		}
		if took := w.request(w.members[0], len(w.scratch), time.Minute); took > 2*host.CreditPeriod+10*time.Millisecond {
			t.Errorf("%s: the healthy connection took %v", name, took)
		}
	}
}
