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
)

// claim is one connection's part in a host.Credit.
type claim struct {
	holder host.Holder
	// peerBytes is the peer's latest offer, and ownBytes ours.
	peerBytes, ownBytes int
	heldBytes           int
	// asked is true from Acquire until the grant is used or given up.
	asked bool
	// While it waits, since queuedAt, it looks for expired credit at checkAt.
	queuedAt, checkAt time.Duration
	ackedAt           time.Duration // when the peer last acknowledged data
	// probing is true if credit has expired since then.
	probing bool
	// crowded says that, at the last burst, more waited than the budget has full queues for.
	// It is not derived from Waiters, which other loops change between Reserve's two looks at the limit.
	crowded bool
}

func (k *claim) onPeerFlags(flags wire.Flags) {
	if bytes, told := flags.Room(); told {
		k.peerBytes = min(bytes, maxCreditBytes)
	}
}

func (k *claim) onAcked(now time.Duration) { k.ackedAt, k.probing = now, false }

func (k *claim) wake() time.Duration {
	if k.holder.Waiting() {
		return k.checkAt
	}
	return Never
}

// nearTrip returns the round trip, and whether the credit bounds the sender.
func (c *Conn) nearTrip() (time.Duration, bool) {
	rtt := c.pathRTT.smoothed
	if rtt == 0 {
		rtt = c.session.RTT
	}
	return rtt, c.cfg.Credit != nil && c.session.Extended && rtt > 0 && rtt < nearRTT
}

// awaitsHost reports whether new data has to wait for credit.
func (c *Conn) awaitsHost() bool {
	return c.claim.holder.Waiting() || c.claim.probing && c.sender.acked < c.sender.next
}

// hostQuota returns how many of n new packets may start, and queues for them if that is none.
func (c *Conn) hostQuota(now time.Duration, n int) int {
	s, k, credit := &c.sender, &c.claim, c.cfg.Credit
	rtt, near := c.nearTrip()
	k.crowded = near && int64(credit.Waiters()) > c.cfg.SendBudget.ShareBytes()/(minQueueBytes+buffer.MaxPageBytes)
	if k.holder.Waiting() {
		return 0
	}
	k.asked = false
	k.probing = near && k.ackedAt < credit.ExpiredAt()
	switch idle := s.acked == s.next; {
	case !near, idle && s.unsentBytes() <= requestPackets*s.payloadBytes:
		return n
	case k.probing && idle:
		return 1
	case k.probing:
		return 0
	}
	// Half the credit at most, so that one burst can leave while another is read.
	n = min(n, max(k.peerBytes/2/s.payloadBytes, 1))
	if credit.Acquire(now, &k.holder, min(n*s.payloadBytes, s.unsentBytes()), k.peerBytes+int(rtt.Seconds()*nearBytesPerSecond)) {
		return n
	}
	k.asked = true
	k.queuedAt, k.checkAt = now, now+host.CreditPeriod
	return 0
}

// settleClaim follows whatever may have changed the packets in flight, or used a grant.
func (c *Conn) settleClaim(now time.Duration, wasAsked bool) {
	s, k := &c.sender, &c.claim
	if c.cfg.Credit == nil {
		return
	}
	held := 0
	if _, near := c.nearTrip(); near && k.ackedAt >= c.cfg.Credit.ExpiredAt() {
		held = int(c.sentBefore(s.next) - c.sentBefore(s.reached))
	}
	if held == 0 && k.heldBytes == 0 && !wasAsked && !k.asked {
		return
	}
	k.heldBytes = held
	k.asked = k.asked && !c.sendEnded() && (k.holder.Waiting() || !c.heldBackAfterGrant(now))
	c.cfg.Credit.Hold(now, &k.holder, held, c.recovery.progressAt, k.asked)
	if now >= k.checkAt {
		k.checkAt = now + max(now-k.queuedAt, host.CreditPeriod)
	}
}

// heldBackAfterGrant reports whether a grant would lie unused.
func (c *Conn) heldBackAfterGrant(now time.Duration) bool {
	_, at := c.nextSend()
	return at > now
}
