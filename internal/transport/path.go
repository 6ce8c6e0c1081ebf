package transport

import (
	"errors"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/loop"
)

// This file chooses the port through which a connection sends: its endpoint's
// kernel socket, or one of a device's AF_XDP queues.

const (
	// reviewEvery spaces the looks at whether a connection's packets get through.
	reviewEvery = 50 * time.Millisecond
	// unansweredAfter is how long data may flow before AF_XDP has to show that it
	// reaches the peer. A path with a longer round trip at worst takes the kernel.
	unansweredAfter = time.Second
	// unansweredReviews are needed too, so that a pause of our own process is no evidence.
	unansweredReviews = 4
	// A connection moves to the queue that RSS gives its packets after so
	// many runs there in a row, and then stays for a while.
	runsToMove    = 8
	stayAfterMove = 250 * time.Millisecond
	// nextHopCheckEvery spaces the checks of a next hop that does not answer.
	nextHopCheckEvery = time.Second
)

// pathState is what a Conn knows of the ways that its packets took, under its lock.
type pathState struct {
	packets PathPackets
	onQueue bool // while a task runs
	// doubtedAt is when data first called for an answer, and doubts the reviews since.
	reviewedAt, doubtedAt time.Duration
	doubts                int
	// queue is where RSS delivers, once that is known.
	queue                     *loop.Port
	runsElsewhere             int
	movedAt, nextHopCheckedAt time.Duration
}

func (s *pathState) countSent() {
	if s.onQueue {
		s.packets.SentXDP++
	} else {
		s.packets.SentKernel++
	}
}

func (s *pathState) countReceived(viaXDP bool, packets int) {
	if viaXDP {
		s.packets.ReceivedXDP += uint64(packets)
	} else {
		s.packets.ReceivedKernel += uint64(packets)
	}
}

// wantedPort returns the port that the route asks for. A preferred queue may be nil.
func (c *Conn) wantedPort(preferred *loop.Port) *loop.Port {
	switch {
	case !c.route.bypasses():
		return c.endpoint.holder().socketPort
	case preferred != nil:
		return preferred
	default:
		return c.endpoint.device.queueFor(c.route.flow)
	}
}

// choosePort returns the port for a connection that is on p now.
func (c *Conn) choosePort(now time.Duration, p *loop.Port) *loop.Port {
	e := c.endpoint
	if e.device != nil && now-c.paths.reviewedAt > reviewEvery {
		c.reviewPath(now)
	}
	to := c.wantedPort(c.paths.queue)
	switch {
	case to == p || e.device.owns(to) == e.device.owns(p):
	case e.device.owns(to):
		go c.logger().Info("connection is back on AF_XDP")
	default:
		_, reason := c.route.state()
		go c.logger().Warn("connection moves to kernel UDP", "interface", e.cfg.Interface, "reason", reason)
	}
	return to
}

// reviewPath gives up AF_XDP if the peer does not answer it, although the
// handshake, which takes the kernel, got through. NAT that tracks no connections does that.
func (c *Conn) reviewPath(now time.Duration) {
	s := &c.paths
	s.reviewedAt = now
	if s.packets.ReceivedXDP > 0 || !c.route.bypasses() || !c.engine.NeverAnswered() {
		return
	}
	s.doubts++
	if s.doubts == 1 {
		s.doubtedAt = now
	} else if s.doubts >= unansweredReviews && now-s.doubtedAt > unansweredAfter {
		c.route.fallback = errors.New("the peer answers the kernel's packets but not those of AF_XDP, so this host may rewrite or encrypt them")
	}
}

// followRSS notes a run of packets on queue p, and reports whether the connection is to move there.
func (c *Conn) followRSS(now time.Duration, p *loop.Port) bool {
	s := &c.paths
	if p == c.task.Port() || !c.route.bypasses() || !c.endpoint.device.owns(p) {
		s.runsElsewhere = 0
		return false
	}
	// Two ends of a veth pair could swap queues for ever, so each waits its own time.
	stay := stayAfterMove + stayAfterMove*time.Duration(c.id%64)/16
	s.runsElsewhere++
	if s.runsElsewhere < runsToMove || now-s.movedAt < stay {
		return false
	}
	s.runsElsewhere = 0
	s.queue, s.movedAt = p, now
	return true
}

// checkNextHop follows a silence, which may mean that the next hop has a new MAC.
func (c *Conn) checkNextHop(now time.Duration) {
	if c.route.bypasses() && now-c.paths.nextHopCheckedAt > nextHopCheckEvery {
		c.paths.nextHopCheckedAt = now
		c.route.flow.Hop.Suspect()
	}
}
