package transport

import (
	"maps"
	"slices"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/datapath/xdplink"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
)

// StampSource has the values of xdpudt.StampSource.
type StampSource string

// The sources that a link can give.
const (
	StampXDP    StampSource = "xdp"
	StampSocket StampSource = "socket"
	StampUser   StampSource = "user"
)

// PathPackets has the fields of xdpudt.PathPackets.
type PathPackets struct {
	SentXDP, SentKernel, ReceivedXDP, ReceivedKernel uint64
}

// Stats is a snapshot of a connection.
type Stats struct {
	engine.Stats
	// Stamps is empty until a packet has come.
	Stamps StampSource
	Paths  PathPackets
	// XDPMode is empty if packets leave by the kernel.
	XDPMode  xdplink.Mode
	Fallback error
}

// Stats returns a snapshot.
func (c *Conn) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock() // the controller, which may panic, is asked for its name
	s := Stats{Stats: c.engine.Stats(c.advance(mono.Now())), Stamps: c.stamps, Paths: c.paths.packets}
	bypasses, reason := c.route.state()
	s.Fallback = reason
	if bypasses {
		s.XDPMode = c.endpoint.device.Mode()
	}
	return s
}

// Endpoint returns the endpoint that c belongs to.
func (c *Conn) Endpoint() *Endpoint { return c.endpoint }

// Totals sum up connections.
type Totals struct {
	Accepted, Dialed, Failed uint64
	Traffic                  engine.Traffic
	Limited                  engine.LimitTimes
	Paths                    PathPackets
}

func (t *Totals) add(s *Stats) {
	t.Traffic.Add(&s.Traffic)
	t.Limited.Add(&s.Limited)
	t.Paths.SentXDP += s.Paths.SentXDP
	t.Paths.SentKernel += s.Paths.SentKernel
	t.Paths.ReceivedXDP += s.Paths.ReceivedXDP
	t.Paths.ReceivedKernel += s.Paths.ReceivedKernel
}

// EndpointStats is a snapshot of an endpoint.
type EndpointStats struct {
	Totals
	// XDPMode is empty if there is no device.
	XDPMode                xdplink.Mode
	Fallback               error
	Queues, Conns          int
	Refused, Denied, Stray uint64
	Memory                 *Memory
}

// Stats returns a snapshot. It visits every connection.
func (e *Endpoint) Stats() EndpointStats {
	e.mu.Lock()
	totals, conns := e.totals, slices.Collect(maps.Keys(e.conns))
	e.mu.Unlock()
	for _, c := range conns {
		totals.add(new(c.Stats()))
	}
	s := EndpointStats{
		Totals: totals, Fallback: e.fallback, Conns: len(conns), Memory: e.cfg.Memory,
		Refused: e.refused.Load(), Denied: e.denied.Load(), Stray: e.stray.Load(),
	}
	if e.device != nil {
		s.XDPMode, s.Queues = e.device.Mode(), len(*e.device.queues.Load())
	}
	return s
}

// HostDrops sums the counters of the links, or returns their last values once
// the endpoint has let go of them.
func (e *Endpoint) HostDrops() link.Counters {
	if last := e.lastDrops.Load(); last != nil {
		return *last
	}
	sum := link.Counters{RxHostDrops: e.backlogDrops.Load()}
	for _, l := range e.links() {
		c := l.Counters()
		sum.RxHostDrops += c.RxHostDrops
		sum.TxHostDrops += c.TxHostDrops
		sum.BadChecksums += c.BadChecksums
		sum.Malformed += c.Malformed
	}
	return sum
}

func (e *Endpoint) links() []link.Link {
	if e.device == nil {
		return []link.Link{e.socket}
	}
	return append(e.device.Queues(), e.socket)
}
