package transport

import (
	"net/netip"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/loop"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// loopState is the part of a Conn that only loops change, under its lock.
type loopState struct {
	port  *loop.Port // while a task runs
	input engine.Input
	// The stamps of the packet being received.
	kernelStamp, userStamp time.Duration
	stamps                 StampSource

	tap       *Tap // nil unless the packet tester uses the connection
	migration migration
	paths     pathState
}

// runner is a Conn as its loop and its engine see it.
type runner Conn

// Run implements loop.Runner.
func (r *runner) Run(now time.Duration, p *loop.Port) loop.Result {
	c := (*Conn)(r)
	if !c.mu.tryLock() {
		return loop.Result{Next: engine.Never}
	}
	defer c.mu.Unlock()
	c.backlog.run()
	if c.ending.retiring {
		return loop.Result{Next: engine.Never}
	}
	now = c.advance(now)
	if to := c.choosePort(now, p); to != p {
		c.wakeAt = 0
		return loop.Result{MoveTo: to}
	}
	c.sendThrough(p, c.engine.ECN(), c.engine.WithoutGSO(now))
	c.engine.Transmit(now, r, p.Quota())
	if c.engine.Silent() {
		c.checkNextHop(now)
		c.checkSource(now)
	}
	if c.wakeCallers() {
		p.CountReader(&c.task)
	}
	c.wakeAt = c.engine.NextWake()
	c.advanceEnding(p)
	c.dueAt.Store(int64(max(c.wakeAt, now)))
	return loop.Result{Next: c.wakeAt, UnsentPackets: c.engine.UnsentPackets()}
}

// sendThrough sets up Send for one run of a task.
func (c *Conn) sendThrough(p *loop.Port, ecn, withoutGSO bool) {
	c.port, c.paths.onQueue = p, c.endpoint.device.owns(p)
	c.route.flow.ECT, c.route.flow.Singly = ecn, withoutGSO
}

// Send implements engine.Output.
func (r *runner) Send(head, body []byte) bool {
	flow := r.route.flow
	if !r.port.Send(flow, head, body) {
		return false
	}
	r.paths.countSent()
	if r.endpoint.cfg.Capture != nil {
		r.endpoint.captureSent(flow.Local, flow.Remote, head, body)
	}
	return true
}

// deliver takes a run of packets with the connection's socket ID, in p's loop.
func (c *Conn) deliver(now time.Duration, p *loop.Port, viaXDP bool, run []link.Packet) {
	if len(run) >= loop.BulkPackets {
		// The peer's host has one credit for each of our ports.
		p.CountSource(now, netip.AddrPortFrom(run[0].From.Addr(), run[0].To.Port()))
	}
	if !c.mu.tryLock() {
		c.deliverLater(viaXDP, run)
		return
	}
	defer c.mu.Unlock()
	c.backlog.run()
	c.receive(now, viaXDP, run)
	if c.wakeCallers() {
		p.CountReader(&c.task)
	}
	wake := c.engine.NextWake()
	if viaXDP && c.followRSS(now, p) || c.engine.Done() && !c.ending.retiring {
		wake = 0
	}
	if wake < c.wakeAt {
		c.wakeAt = wake
		c.task.WakeBy(p, wake)
	}
}

// deliverLater needs no lock.
func (c *Conn) deliverLater(viaXDP bool, run []link.Packet) {
	c.backlog.addPackets(run, &c.endpoint.backlogDrops, func(now time.Duration, run []link.Packet) { c.receive(now, viaXDP, run) })
	c.task.Wake()
}

// receive hands a run to the engine, under mu.
func (c *Conn) receive(now time.Duration, viaXDP bool, run []link.Packet) {
	switch {
	case bare(run[0].From) != bare(c.addrs.Load().remote):
		for i := range run {
			c.onNewPath(now, &run[i])
		}
		return
	case wire.IsDatagram(run[0].Data):
		c.receiveDatagrams(now, viaXDP, run)
		return
	}
	c.userStamp = now
	for i := range run {
		packet := &run[i]
		c.kernelStamp = packet.Stamp
		c.input = engine.Input{Data: packet.Data, At: arrivalOf(now, packet), Hardware: packet.Hardware, CE: packet.CE}
		c.engine.Receive(c.advance(max(now, c.input.At)), &c.input)
	}
	c.input.Data = nil
	c.paths.countReceived(viaXDP, len(run))
	switch {
	case c.kernelStamp == 0:
		c.stamps = StampUser
	case viaXDP:
		c.stamps = StampXDP
	default:
		c.stamps = StampSocket
	}
}

// arrivalOf returns a packet's stamp, or now if it has none that is plausible.
func arrivalOf(now time.Duration, p *link.Packet) time.Duration {
	if age := now - p.Stamp; p.Stamp == 0 || age < -time.Millisecond || age > time.Minute {
		return now
	}
	return p.Stamp
}
