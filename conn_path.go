package xdpudt

import (
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/loop"
)

const (
	// reviewEvery spaces the looks at whether a connection's packets get through.
	reviewEvery = 50 * time.Millisecond
	// unansweredAfter is how long data may flow before AF_XDP has to show that it
	// reaches the peer. A path with a longer round trip at worst takes the kernel.
	unansweredAfter = time.Second
	// unansweredReviews are needed too, so that a pause of our own process is no evidence.
	unansweredReviews = 4
)

// pathState is what a Conn knows of the ways that its packets took, under its lock.
type pathState struct {
	packets PathPackets
	onQueue bool // during a turn
	// doubtedAt is when data first called for an answer, and doubts the reviews since.
	reviewedAt, doubtedAt time.Duration
	doubts                int
}

func (s *pathState) countSent() {
	if s.onQueue {
		s.packets.SentXDP++
	} else {
		s.packets.SentKernel++
	}
}

func (s *pathState) countReceived(viaSocket bool, packets int) {
	if viaSocket {
		s.packets.ReceivedKernel += uint64(packets)
	} else {
		s.packets.ReceivedXDP += uint64(packets)
	}
}

// changePath moves a connection between the kernel socket and a queue when its
// route asks for the other. If it reports true, the turn on p is forfeit, and
// one on the new port follows.
func (c *Conn) changePath(now time.Duration, p *loop.Port) bool {
	e := c.endpoint
	if e.device == nil {
		return false
	}
	if now-c.paths.reviewedAt > reviewEvery {
		c.reviewPath(now)
	}
	bypasses := c.route.bypasses()
	if c.paths.onQueue = e.device.owns(p); bypasses == c.paths.onQueue {
		return false
	}
	to := e.socketPort
	if bypasses {
		to = e.device.queueFor(c.route.flow)
		go c.logger().Info("connection is back on AF_XDP")
	} else {
		_, reason := c.route.state()
		go c.logger().Warn("connection moves to kernel UDP", "interface", e.cfg.Interface, "reason", reason)
	}
	c.wakeAt = 0
	c.task.Move(to)
	return true
}

// reviewPath gives up AF_XDP if the peer does not answer it, although the
// handshake, which takes the kernel, got through. NAT that tracks no connections does that.
func (c *Conn) reviewPath(now time.Duration) {
	s := &c.paths
	s.reviewedAt = now
	if s.packets.ReceivedXDP > 0 || !c.route.bypasses() || !c.engine.NeverAnswered() {
		return
	}
	if s.doubts++; s.doubts == 1 {
		s.doubtedAt = now
	} else if s.doubts >= unansweredReviews && now-s.doubtedAt > unansweredAfter {
		c.route.fallback = "the peer answers the kernel's packets but not those of AF_XDP, so this host may rewrite or encrypt them"
	}
}
