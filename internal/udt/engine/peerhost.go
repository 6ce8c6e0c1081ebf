package engine

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

const (
	// nearRTT bounds the paths on which a report comes soon enough to save the
	// peer's ring or socket. A path with a queue is not one: that is the controller's.
	nearRTT = time.Millisecond
	// nearBytesPerSecond sizes what may be on its way on such a path: 25 Gbit/s.
	nearBytesPerSecond = 25e9 / 8
	// mostRoomBytes keeps the wait in a large buffer short. It is also assumed of a peer that does not tell.
	mostRoomBytes = 5 << 20
	// chatPackets may always start, so that a request does not queue behind transfers.
	chatPackets = 4
)

// PeerHost keeps all connections to one host nearby from sending more than its
// ring or socket holds while its loop is busy or off the CPU. Controllers cannot
// see that queue, and take its overflow for the network's. It is safe for
// concurrent use, and the zero PeerHost is ready.
type PeerHost struct {
	heldBytes atomic.Int64 // by all claims
	waiters   atomic.Int64 // the queue's length

	mu    sync.Mutex
	queue buffer.Ring[*claim]
}

// claim is one connection's part in a PeerHost.
type claim struct {
	host *PeerHost
	wake func()
	// roomBytes is the peer's latest word, and ownRoomBytes ours.
	roomBytes, ownRoomBytes int
	heldBytes, peakBytes    int64
	queued                  bool
	// crowded says that, at the last burst, more waited than the budget has full queues for.
	// It is not derived from waiters, which other loops change between Reserve's two looks at the limit.
	crowded bool
	// grantBytes are held for a claim whose turn has come, until it sends.
	grantBytes atomic.Int64

	// These belong to the host's lock.
	wantBytes, limitBytes int64 // the first is zero once the claim has left the queue
}

// SetLinkRoom says how much of this end's ring or socket the peer's host may fill.
func (c *Conn) SetLinkRoom(bytes int) { c.claim.ownRoomBytes = bytes }

func (k *claim) onPeerFlags(flags wire.Flags) {
	if bytes, told := flags.Room(); told {
		k.roomBytes = min(bytes, mostRoomBytes)
	}
}

// nearTrip returns the round trip, and whether the host's room bounds the sender.
func (c *Conn) nearTrip() (time.Duration, bool) {
	rtt := c.pathRTT.smoothed
	if rtt == 0 {
		rtt = c.session.RTT
	}
	return rtt, c.claim.host != nil && c.session.Extended && rtt > 0 && rtt < nearRTT
}

// awaitsHost reports whether new data has to wait for a wake-up from the host.
func (c *Conn) awaitsHost() bool { return c.claim.queued && c.claim.grantBytes.Load() == 0 }

// hostQuota returns how many of n new packets may start, and queues for them if that is none.
func (c *Conn) hostQuota(n int) int {
	s, k := &c.sender, &c.claim
	rtt, near := c.nearTrip()
	k.crowded = near && k.host.waiters.Load() > c.cfg.SendBudget.ShareBytes()/(minQueueBytes+buffer.MaxPageBytes)
	// Half the room at most, so that one burst can leave while another is read.
	burst := min(n, max(k.roomBytes/2/s.payloadBytes, 1))
	if k.queued {
		if c.awaitsHost() {
			return 0
		}
		k.queued, k.heldBytes = false, k.heldBytes+k.grantBytes.Swap(0)
		return burst
	}
	if !near || s.acked == s.next && s.unsentBytes() <= chatPackets*s.payloadBytes {
		return n
	}
	h, want := k.host, int64(min(burst*s.payloadBytes, s.unsentBytes()))
	limit := int64(k.roomBytes) + int64(rtt.Seconds()*nearBytesPerSecond)
	if h.waiters.Load() == 0 && h.heldBytes.Load()+want <= limit {
		return burst
	}
	h.mu.Lock()
	k.queued, k.wantBytes, k.limitBytes = true, want, limit
	h.queue.Push(k)
	h.waiters.Add(1)
	h.mu.Unlock()
	h.grant()
	return 0
}

// settleClaim follows whatever may have changed the packets in flight. Those
// that stay unanswered are lost, or their peer is, and are not held against the rest.
func (c *Conn) settleClaim(now time.Duration) {
	s, k := &c.sender, &c.claim
	if k.host == nil {
		return
	}
	var held int64
	if _, near := c.nearTrip(); near && now-c.recovery.progressAt < minTimeout {
		held = int64(s.offset - s.offsetOf(s.reached))
		k.peakBytes = max(k.peakBytes, held)
	}
	if k.queued && (c.sendEnded() || !c.awaitsHost() && c.heldBackAfterGrant(now)) {
		k.withdraw()
	}
	if change := held - k.heldBytes; change != 0 {
		k.heldBytes = held
		if k.host.heldBytes.Add(change); change < 0 {
			k.host.grant()
		}
	}
}

// heldBackAfterGrant reports whether a grant would lie unused.
func (c *Conn) heldBackAfterGrant(now time.Duration) bool {
	_, at := c.nextSend()
	return at > now
}

// withdraw leaves the queue. Any grant passes to heldBytes, for the caller to give back.
func (k *claim) withdraw() {
	k.host.mu.Lock()
	defer k.host.mu.Unlock()
	k.queued, k.wantBytes, k.heldBytes = false, 0, k.heldBytes+k.grantBytes.Swap(0)
}

// grant wakes the claims at the front for which there is room.
func (h *PeerHost) grant() {
	if h.waiters.Load() == 0 {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	for ; h.queue.Len() > 0; h.queue.Pop() {
		k := *h.queue.At(0)
		if k.wantBytes == 0 {
			continue
		}
		if held := h.heldBytes.Load(); held > 0 && held+k.wantBytes > k.limitBytes {
			break
		}
		h.heldBytes.Add(k.wantBytes)
		k.grantBytes.Store(k.wantBytes)
		k.wantBytes = 0
		k.wake()
	}
	h.waiters.Store(int64(h.queue.Len()))
}
