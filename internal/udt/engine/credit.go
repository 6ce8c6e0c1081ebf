package engine

import (
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/host"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

const (
	// nearRTT bounds the paths on which an ACK comes soon enough to save the
	// peer's ring or socket. A path with a queue is not one: that is the controller's.
	nearRTT = time.Millisecond
	// nearBytesPerSecond sizes what may be on its way on such a path: 25 Gbit/s.
	nearBytesPerSecond = 25e9 / 8
	// maxCreditBytes keeps the wait in a large buffer short. It is also assumed of a peer that does not tell.
	maxCreditBytes = 5 << 20
	// requestPackets may always start, so that a request does not queue behind transfers.
	requestPackets = 4
	// Each waitersPerPeriod in the queue put off a waiter's first look for expired credit by a
	// period, so that a long queue that moves costs no timers. Any holder that runs looks too.
	waitersPerPeriod = 1000
)

// credit is one connection's part in the flow-control credit of the peer's socket.
type credit struct {
	*path
	q         *sendQueue
	holder    host.Holder
	peerBytes int // the peer's latest offer
	// asked is true from joining the queue until the grant is used or given up.
	// known is true while the host.Credit has any record of this connection.
	asked, known bool
	// While it waits, since queuedAt, it looks for expired credit at checkAt.
	queuedAt, checkAt time.Duration
	ackedAt           time.Duration // when the peer last acknowledged data
	probing           bool          // credit has expired since then, so only one packet may be in flight
	// longQueue says that, at the last burst, more waited than the budget has full backlogs for.
	// It is not derived from Waiters, which other loops change between Reserve's two looks at the limit.
	longQueue bool
}

func (k *credit) init(now time.Duration, q *sendQueue) {
	*k = credit{path: q.path, q: q, holder: host.Holder{Wake: q.cfg.Wake}, peerBytes: maxCreditBytes, ackedAt: now}
}

func (k *credit) onPeerFlags(flags wire.Flags) {
	if bytes, told := flags.Credit(); told {
		k.peerBytes = min(bytes, maxCreditBytes)
	}
}

func (k *credit) onAcked(now time.Duration) { k.ackedAt, k.probing = now, false }

func (k *credit) applies() bool {
	return k.cfg.Credit != nil && k.session.Extended && k.RTT() > 0 && k.RTT() < nearRTT
}

// onPath returns the credit that payload takes, which includes its packets' headers.
func (k *credit) onPath(payloadBytes uint64) int {
	const most = 1 << 30
	return int(min(payloadBytes*uint64(k.packetBytes())/uint64(k.payloadBytes), most))
}

// blocked reports whether new data has to wait for credit, or for the ACK of its probe.
func (k *credit) blocked() bool { return k.holder.Waiting() || k.probing && k.q.acked < k.q.next }

func (k *credit) wake() time.Duration {
	if k.holder.Waiting() {
		return k.checkAt
	}
	return Never
}

// allow returns how many of n new packets may start, and joins the queue if there is no credit for them.
func (k *credit) allow(now time.Duration, n int) int {
	q, shared := k.q, k.cfg.Credit
	applies := k.applies()
	k.longQueue = applies && int64(shared.Waiters()) > k.cfg.SendBudget.ShareBytes()/(minBacklogBytes+buffer.MaxPageBytes)
	if k.holder.Waiting() {
		return 0
	}
	k.asked, k.probing = false, applies && k.ackedAt < shared.ExpiredAt()
	switch idle := q.acked == q.next; {
	case !applies, idle && q.unsentBytes() <= requestPackets*k.payloadBytes:
		return n
	case k.probing && idle:
		return 1
	case k.probing:
		return 0
	}
	// Half the credit at most, so that one burst can leave while another is read.
	n = min(n, max(k.peerBytes/2/k.packetBytes(), 1))
	if shared.Acquire(now, &k.holder, k.onPath(uint64(min(n*k.payloadBytes, q.unsentBytes()))), k.peerBytes+int(k.RTT().Seconds()*nearBytesPerSecond)) {
		return n
	}
	k.asked, k.known = true, true
	k.queuedAt, k.checkAt = now, now+host.CreditPeriod*time.Duration(1+shared.Waiters()/waitersPerPeriod)
	return 0
}

// settle tells the host.Credit what is in flight, and whether the sender still wants to send.
func (k *credit) settle(now, progressAt time.Duration, wants bool) {
	held := 0
	if k.applies() && k.ackedAt >= k.cfg.Credit.ExpiredAt() {
		held = k.onPath(k.q.bytesSince(k.q.reached))
	}
	if held == 0 && !k.known {
		return
	}
	k.asked, k.known = wants, wants || held > 0
	k.cfg.Credit.Hold(now, &k.holder, held, progressAt, wants)
	if now >= k.checkAt {
		k.checkAt = now + max(now-k.queuedAt, host.CreditPeriod)
	}
}
