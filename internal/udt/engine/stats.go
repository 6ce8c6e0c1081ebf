package engine

import "time"

// Traffic has the fields of xdpudt.Traffic, which describes them.
type Traffic struct {
	BytesSent, BytesAcked, BytesReceived                    uint64
	PacketsSent, PacketsResent, PacketsReceived, Duplicates uint64
	PacketsLost, PacketsMissed                              uint64
	PacketsMarked                                           uint64
	Invalid                                                 uint64
	BufferDrops                                             uint64
	Timeouts                                                uint64
	MessagesExpired                                         uint64
}

// Add sums o into t.
func (t *Traffic) Add(o *Traffic) {
	t.BytesSent += o.BytesSent
	t.BytesAcked += o.BytesAcked
	t.BytesReceived += o.BytesReceived
	t.PacketsSent += o.PacketsSent
	t.PacketsResent += o.PacketsResent
	t.PacketsReceived += o.PacketsReceived
	t.Duplicates += o.Duplicates
	t.PacketsLost += o.PacketsLost
	t.PacketsMissed += o.PacketsMissed
	t.PacketsMarked += o.PacketsMarked
	t.Invalid += o.Invalid
	t.BufferDrops += o.BufferDrops
	t.Timeouts += o.Timeouts
	t.MessagesExpired += o.MessagesExpired
}

// Limit is what holds a sender back.
type Limit uint8

// The limits.
const (
	LimitApplication Limit = iota
	LimitPeerWindow
	LimitCongestionWindow
	LimitPacing
	LimitRateCap
	LimitHost
	limitCount
)

// LimitTimes is how long each Limit has held.
type LimitTimes [limitCount]time.Duration

// Add sums o into t.
func (t *LimitTimes) Add(o *LimitTimes) {
	for i, d := range o {
		t[i] += d
	}
}

// Stats is a snapshot of a connection.
type Stats struct {
	Traffic
	Controller                string
	Extended, HardwareStamps  bool
	PacketBytes, PayloadBytes int
	RTT, RTTVar, MinRTT       time.Duration
	// The rates are in bits of IP packets per second, and zero if unknown.
	// The controller is fed SendCapacity. People are shown SendVerified, which
	// differs only if the peer tells what it has verified.
	PacingRate, SendCapacity, SendVerified, ReceiveVerified float64
	// The windows are in packets. Window is zero if the controller has none.
	Window                            float64
	PeerWindow                        int
	SendQueueBytes, ReceiveQueueBytes int64
	Limited                           LimitTimes
}

// Stats returns a snapshot. It may be called after the connection is done.
func (c *Conn) Stats(now time.Duration) Stats {
	s, r := &c.sender, &c.receiver
	packetBytes := c.packetBytes()
	st := Stats{
		Traffic:           c.traffic,
		Controller:        s.congestion.controller.Name(),
		Extended:          c.session.Extended,
		HardwareStamps:    r.arrivals.hardware,
		PacketBytes:       packetBytes,
		PayloadBytes:      s.payloadBytes,
		RTT:               c.pathRTT.smoothed,
		RTTVar:            c.pathRTT.variance,
		MinRTT:            c.pathRTT.least,
		PacingRate:        s.congestion.decision.Rate * 8 * float64(packetBytes),
		SendCapacity:      s.congestion.feedback.Capacity * 8 * float64(packetBytes),
		SendVerified:      r.arrivals.peerVerified,
		ReceiveVerified:   r.arrivals.verified,
		Window:            s.congestion.decision.Window,
		PeerWindow:        int(s.peerLimit - min(s.peerLimit, s.acked)),
		SendQueueBytes:    int64(s.unackedBytes()),
		ReceiveQueueBytes: r.unreadBytes,
		Limited:           s.limited,
	}
	if !r.arrivals.peerTells {
		st.SendVerified = st.SendCapacity
	}
	if st.Window == 0 {
		st.Window = s.congestion.decision.Unacked
	}
	if !c.Done() {
		st.Limited[s.limit] += max(0, now-s.limitSince)
	}
	return st
}
