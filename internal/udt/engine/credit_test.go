package engine

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/host"
)

// siblings are pairs whose senders share a Credit, and one clock.
type siblings struct {
	credit host.Credit
	budget *buffer.Budget
	pairs  []*pair
}

const nearTestRTT = 20 * time.Microsecond

func (n *siblings) add(t *testing.T, rtt time.Duration, offerBytes int) *pair {
	p := newPair(t, setup{seed: uint64(len(n.pairs)), rtt: rtt, controller: func() cc.Controller { return steady{} }})
	cfg := p.a.cfg
	cfg.Credit, cfg.Wake = &n.credit, func() {} // run asks for NextWake anyway
	cfg.SendBudget = n.budget
	p.a.Conn = New(p.now, cfg, p.a.session)
	p.b.quota.ReceiveBytes = offerBytes
	p.converse(1, always(1), always(1)) // which tells of the credit
	p.b.got, n.pairs = nil, append(n.pairs, p)
	return p
}

// step advances every pair, and returns the payload then in flight.
func (n *siblings) step(by time.Duration) (bytes int) {
	for _, p := range n.pairs {
		p.run(by, nil)
	}
	for _, p := range n.pairs {
		s := &p.a.sender
		bytes += int(s.offset - s.offsetOf(s.reached))
	}
	return bytes
}

func (n *siblings) least() int {
	return len(slices.MinFunc(n.pairs, func(p, q *pair) int { return len(p.b.got) - len(q.b.got) }).b.got)
}

func TestSendersShareTheCreditOfAHostNearby(t *testing.T) {
	for seed := range uint64(20) {
		r, n := rand.New(rand.NewPCG(seed, 2)), new(siblings)
		const each = 300_000
		credit := 20_000 << r.IntN(5)
		for range 1 + r.IntN(20) {
			p := n.add(t, nearTestRTT, credit)
			p.toWriteAll(each)
			p.loss = pick(r, 0, 0.02)
		}
		most := credit + int(nearTestRTT.Seconds()*nearBytesPerSecond) + len(n.pairs)*requestPackets*1456
		for steps := 0; n.least() < each; steps++ {
			if flying := n.step(nearTestRTT); flying > most || steps > 100_000 {
				t.Fatalf("seed %d: %d bytes in flight for a credit of %d, and one reader has %d", seed, flying, credit, n.least())
			}
		}
		if n.step(time.Second); !n.credit.Acquire(n.pairs[0].now, new(host.Holder), 1, 0) || n.credit.ExpiredAt() != 0 {
			t.Errorf("seed %d: idle senders hold credit", seed)
		}
	}
}

func TestThoseWhoWaitInALongQueueShortOfMemoryQueueOnePage(t *testing.T) {
	const senders = 60
	n := &siblings{budget: buffer.NewSendBudget(senders * 2 * buffer.MaxPageBytes)}
	for range senders {
		p := n.add(t, nearTestRTT, 50_000)
		p.run(2*minAckDelay, nil)
		p.a.filter = dropAll // so that the credit stays taken
		p.toWriteAll(10_000)
	}
	n.step(time.Millisecond)
	queued := func(p *pair) int {
		_, _ = p.a.Write(make([]byte, 1<<20))
		return p.a.unsentBytes()
	}
	if early, late := queued(n.pairs[10]), queued(n.pairs[senders-1]); early < minBacklogBytes || late > buffer.MaxPageBytes || late < buffer.MaxPageBytes-1456 {
		t.Errorf("one that came early queues %d bytes, and the last %d", early, late)
	}
}

func (p *pair) toWriteAll(bytes int) { p.a.toWrite = p.payloadOf(bytes) }

func TestASilentOrAbortedSenderGivesItsCreditBack(t *testing.T) {
	for name, wait := range map[string]time.Duration{"silent": 3 * host.CreditPeriod, "aborted": 10 * time.Millisecond} {
		n := new(siblings)
		stuck, waiting, chat, other := n.add(t, nearTestRTT, 50_000), n.add(t, nearTestRTT, 50_000), n.add(t, nearTestRTT, 50_000), n.add(t, nearTestRTT, 50_000)
		stuck.a.filter = dropAll
		stuck.toWriteAll(1 << 20)
		n.step(time.Millisecond)
		waiting.toWriteAll(100_000)
		other.toWriteAll(100_000)
		chat.toWriteAll(100)
		if n.step(time.Millisecond); len(other.b.got) > 0 || len(chat.b.got) != 100 {
			t.Fatalf("with the credit taken, a transfer moved %d bytes and a request %d", len(other.b.got), len(chat.b.got))
		}
		if waiting.a.Abort(waiting.now); name == "aborted" {
			stuck.a.Abort(stuck.now)
		}
		for range wait / time.Millisecond {
			n.step(time.Millisecond)
		}
		if len(other.b.got) != 100_000 {
			t.Errorf("beside a %s sender, another moved %d bytes in %v", name, len(other.b.got), wait)
		}
	}
}

func TestCreditDoesNotLimitALongPath(t *testing.T) {
	n := new(siblings)
	n.add(t, 2*nearRTT, 20_000).toWriteAll(8 << 20)
	if flying := n.step(nearRTT); flying != 8<<20 {
		t.Errorf("%d bytes in flight", flying)
	}
}
