package engine

import (
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/pacing"
)

const (
	maxBurst  = 512 // packets; the most that a controller may ask for
	maxLosses = 64  // runs listed in one Feedback
	maxRate   = 1e9 // packets per second
)

// control gathers feedback for the congestion controller and applies its answers.
type control struct {
	controller cc.Controller
	decision   cc.Decision
	burst      int
	hostBurst  int
	feedback   cc.Feedback
	news       bool // feedback holds something from the peer
	sentBytes  int  // since the last update
	tickAt     time.Duration
	updatedAt  time.Duration
	limited    LimitTimes // the sender's, at the last update
}

// SetController replaces the congestion controller, which starts afresh.
func (c *Conn) SetController(now time.Duration, controller cc.Controller) {
	c.control.controller = controller
	c.control.tickAt, c.control.updatedAt = now+cc.SYN, now
	rtt := c.pathRTT.least
	if rtt == 0 {
		rtt = c.session.RTT
	}
	c.apply(now, controller.Start(cc.Path{
		Now:         now,
		PacketBytes: c.packetBytes(),
		RTT:         rtt,
		PeerWindow:  c.session.PeerWindow,
		Precise:     c.session.Extended,
		Seed:        c.cfg.Seed,
	}))
}

// ECN reports whether packets should leave marked ECN-capable.
func (c *Conn) ECN() bool { return c.control.decision.ECN && c.session.Extended }

// sane maps a controller's figure to zero, for no limit, or into [1, most].
// Nonsense such as NaN becomes 1, so that a faulty controller errs on the slow side.
func sane(v, most float64) float64 {
	if v == 0 || v >= 1 {
		return min(v, most)
	}
	return 1
}

func (c *Conn) apply(now time.Duration, d cc.Decision) {
	d.Rate, d.Window, d.Unacked = sane(d.Rate, maxRate), sane(d.Window, MaxWindow), sane(d.Unacked, MaxWindow)
	c.control.decision = d
	c.control.burst = min(d.Burst, maxBurst)
	if d.Burst <= 0 {
		c.control.burst = max(pacing.Burst(d.Rate), c.control.hostBurst)
	}
	if d.Rate > 0 {
		// Repairs wait out the pause after a burst, so a long one would pass for a stall.
		c.control.burst = min(c.control.burst, max(1, int(min(d.Rate*c.quiet().Seconds()/2, maxBurst))))
	}
	c.sender.pacer.SetRate(now, d.Rate*float64(c.packetBytes()))
	c.setSlack(now)
}

func (c *Conn) controlWake() time.Duration {
	switch k := &c.control; {
	case k.news && k.decision.Eager:
		return 0
	case k.hostBurst > 1 && c.sender.acked == c.sender.next && c.Unacked() && !k.news:
		// A crowd cannot afford empty ticks. The next burst brings one.
		if c.awaitsHost() {
			return Never
		}
		return max(k.tickAt, c.sender.pacer.Next())
	case k.news || c.Unacked():
		return k.tickAt
	default:
		return Never
	}
}

func (c *Conn) runController(now time.Duration) {
	if now < c.controlWake() {
		return
	}
	k, s := &c.control, &c.sender
	if now >= k.tickAt {
		if k.tickAt += cc.SYN; k.tickAt <= now {
			k.tickAt = now + cc.SYN
		}
		c.resizeQueue()
	}
	c.chargeLimit(now)
	held := func(l Limit) time.Duration { return s.limited[l] - k.limited[l] }

	f := &k.feedback
	f.Now, f.PacketBytes = now, c.packetBytes()
	f.Next, f.Reached, f.Acked, f.InFlight = s.next, s.reached, s.acked, c.inFlight()
	f.Sent = float64(k.sentBytes) / float64(s.payloadBytes)
	f.RTT = c.pathRTT.smoothed
	f.AppLimited = held(LimitApplication)+held(LimitPeerWindow)+held(LimitRateCap) > 0
	f.WindowLimited = held(LimitCongestionWindow) > 0
	f.HostLimited = held(LimitHost) > (now-k.updatedAt)/2
	f.HostBurst = k.hostBurst
	c.apply(now, k.controller.Update(f))

	*f = cc.Feedback{Losses: f.Losses[:0], ArrivalRate: f.ArrivalRate, Capacity: f.Capacity, SeenSentAt: f.SeenSentAt}
	k.news, k.sentBytes, k.updatedAt, k.limited = false, 0, now, s.limited
}

// noteRTT takes a sample measured by our own packet, whose answer arrived at
// at, less any time that the peer held it. transit is its time on the way out.
func (c *Conn) noteRTT(now, at, sentAt, hold, transit time.Duration) {
	path, host := at-sentAt-hold, now-sentAt-hold
	if path < 0 || host > maxRTT {
		return
	}
	path = max(path, time.Microsecond)
	c.pathRTT.add(path)
	c.hostRTT.add(host)
	c.acks.sampledAt = now
	f := &c.control.feedback
	f.SeenSentAt = max(f.SeenSentAt, sentAt)
	if f.MinRTT == 0 || transit < f.MinTransit {
		f.MinTransit = transit
	}
	if f.LastRTT = path; f.MinRTT == 0 || path < f.MinRTT {
		f.MinRTT = path
	}
}

// noteLoss records that packet n, or a retransmission of it, was lost.
func (c *Conn) noteLoss(n uint64) {
	f := &c.control.feedback
	c.traffic.PacketsLost++
	c.control.news = true
	f.Lost++
	if i := len(f.Losses) - 1; i >= 0 && f.Losses[i].First+uint64(f.Losses[i].Count) == n {
		f.Losses[i].Count++
	} else if len(f.Losses) < maxLosses {
		f.Losses = append(f.Losses, cc.Loss{First: n, Count: 1})
	}
}

// notePassed records payload that has left the network, one way or another.
func (c *Conn) notePassed(bytes uint64) {
	c.control.feedback.Passed += float64(bytes) / float64(c.sender.payloadBytes)
}

// noteDelivery records payload that took a given time to arrive.
func (c *Conn) noteDelivery(bytes int, over time.Duration) {
	f := &c.control.feedback
	f.Delivered += float64(bytes) / float64(c.sender.payloadBytes)
	f.DeliveredOver += max(over, 0)
	f.Acks++
	c.control.news = true
}
