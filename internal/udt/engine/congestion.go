package engine

import (
	"cmp"
	"time"

	"github.com/xdpudt/xdpudt/cc"
)

const (
	maxBurst  = 512 // packets; the most that a controller may ask for
	maxLosses = 64  // runs listed in one Feedback
	maxRate   = 1e9 // packets per second
)

// congestion gathers feedback for the congestion controller and keeps its decision.
type congestion struct {
	*path
	controller      cc.Controller
	decision        cc.Decision
	burst, minBurst int // in packets: the decision's, and the host's wish
	feedback        cc.Feedback
	news            bool // feedback holds something from the peer
	sentBytes       int  // since the last update
	tickAt          time.Duration
	updatedAt       time.Duration
	limited         LimitTimes // the sender's, at the last update
}

func (k *congestion) start(now time.Duration, controller cc.Controller) {
	k.controller = controller
	k.tickAt, k.updatedAt = now+cc.SYN, now
	k.decide(controller.Start(cc.Path{
		Now:         now,
		PacketBytes: k.packetBytes(),
		RTT:         cmp.Or(k.pathRTT.least, k.session.RTT),
		PeerWindow:  k.session.PeerWindow,
		Precise:     k.session.Extended,
		Seed:        k.cfg.Seed,
	}))
}

// sane maps a controller's figure to zero, for no limit, or into [1, most].
// Nonsense such as NaN becomes 1, so that a faulty controller errs on the slow side.
func sane(v, most float64) float64 {
	if v == 0 || v >= 1 {
		return min(v, most)
	}
	return 1
}

func (k *congestion) decide(d cc.Decision) {
	d.Rate = sane(d.Rate, maxRate)
	d.Window, d.Unacked = sane(d.Window, MaxWindow), sane(d.Unacked, MaxWindow)
	k.decision = d
	k.burst = k.burstPackets()
}

// timeFor returns what so much payload takes at the controller's rate, if it has one.
func (k *congestion) timeFor(bytes int) time.Duration {
	if k.decision.Rate == 0 {
		return 0
	}
	return time.Duration(float64(bytes) / float64(k.payloadBytes) / k.decision.Rate * float64(time.Second))
}

// tick reports whether a SYN has passed since it last did.
func (k *congestion) tick(now time.Duration) bool {
	if now < k.tickAt {
		return false
	}
	k.tickAt += cc.SYN
	if k.tickAt <= now {
		k.tickAt = now + cc.SYN
	}
	return true
}

// update hands the feedback to the controller.
func (k *congestion) update(now time.Duration, q *sendQueue, inFlight float64, limited *LimitTimes) {
	held := func(l Limit) time.Duration { return limited[l] - k.limited[l] }
	f := &k.feedback
	f.Now, f.PacketBytes = now, k.packetBytes()
	f.Next, f.Reached = q.next, q.reached
	f.Acked, f.InFlight = q.acked, inFlight
	f.Sent = float64(k.sentBytes) / float64(k.payloadBytes)
	f.RTT = k.pathRTT.smoothed
	f.AppLimited = held(LimitApplication)+held(LimitPeerWindow)+held(LimitRateCap) > 0
	f.WindowLimited = held(LimitCongestionWindow) > 0
	f.HostLimited = held(LimitHost) > (now-k.updatedAt)/2
	f.HostBurst = k.minBurst
	k.decide(k.controller.Update(f))

	*f = cc.Feedback{Losses: f.Losses[:0], ArrivalRate: f.ArrivalRate, Capacity: f.Capacity, SeenSentAt: f.SeenSentAt}
	k.news, k.sentBytes = false, 0
	k.updatedAt, k.limited = now, *limited
}

// onRTT takes a sample measured by our own packet, whose answer arrived at at,
// less any time that the peer held it. oneWay is its delay on the way out.
func (k *congestion) onRTT(now, at, sentAt, hold, oneWay time.Duration) {
	onPath, withHost := at-sentAt-hold, now-sentAt-hold
	if onPath < 0 || withHost > maxRTT {
		return
	}
	onPath = max(onPath, time.Microsecond)
	k.pathRTT.add(onPath)
	k.hostRTT.add(withHost)
	k.sampledAt = now
	f := &k.feedback
	f.SeenSentAt, f.LastRTT = max(f.SeenSentAt, sentAt), onPath
	if f.MinRTT == 0 || oneWay < f.MinTransit {
		f.MinTransit = oneWay
	}
	if f.MinRTT == 0 || onPath < f.MinRTT {
		f.MinRTT = onPath
	}
}

// onLoss records that packet n, or a retransmission of it, was lost.
func (k *congestion) onLoss(n uint64) {
	f := &k.feedback
	k.traffic.PacketsLost++
	k.news = true
	f.Lost++
	if i := len(f.Losses) - 1; i >= 0 && f.Losses[i].First+uint64(f.Losses[i].Count) == n {
		f.Losses[i].Count++
	} else if len(f.Losses) < maxLosses {
		f.Losses = append(f.Losses, cc.Loss{First: n, Count: 1})
	}
}

// onPassed records payload that has left the network, one way or another.
func (k *congestion) onPassed(bytes uint64) {
	k.feedback.Passed += float64(bytes) / float64(k.payloadBytes)
}

// onDelivered records payload that took a given time to arrive.
func (k *congestion) onDelivered(bytes int, over time.Duration) {
	f := &k.feedback
	f.Delivered += float64(bytes) / float64(k.payloadBytes)
	f.DeliveredOver += max(over, 0)
	f.Acks++
	k.news = true
}
