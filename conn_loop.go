package xdpudt

import (
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/loop"
	"github.com/xdpudt/xdpudt/internal/datapath/prefetch"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
	"github.com/xdpudt/xdpudt/internal/udt/host"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

const (
	// A connection moves to the queue that RSS gives its packets after so
	// many runs there in a row, and then stays for a while.
	strayRunsToMove = 8
	stayAfterMove   = 250 * time.Millisecond
	// coldAfter its last use, a connection is taken to have left the CPU's cache.
	coldAfter = time.Millisecond
	// suspectEvery spaces the checks of a next hop that does not answer.
	suspectEvery = time.Second
)

// driver is the part of a Conn that the loops use, under its lock.
type driver struct {
	port  *loop.Port // during a turn
	input engine.Input
	// The stamps of the packet being received.
	kernelStamp, userStamp time.Duration
	stamps                 StampSource

	tap                  *connTap // nil unless the packet tester uses the connection
	roaming              roaming
	paths                pathState
	strayRuns, roomBytes int
	movedAt, suspectedAt time.Duration
	retiring, released   bool // the start and the end of retire
}

// runner is a Conn as its loop and its engine see it.
type runner Conn

// Turn implements loop.Runner.
func (r *runner) Turn(now time.Duration, p *loop.Port, limit int) time.Duration {
	c := (*Conn)(r)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.retiring {
		return engine.Never
	}
	c.warm(now)
	now = c.advance(now)
	if c.changePath(now, p) {
		return engine.Never
	}
	c.port = p
	c.route.flow.ECT = c.engine.ECN()
	c.route.flow.Singly = c.engine.WithoutGSO(now)
	c.engine.Transmit(now, r, host.Quota{MinBurstPackets: p.CrowdBurst(), MaxBurstPackets: limit, ReceiveBytes: c.roomBytes})
	if c.route.bypasses() && now-c.suspectedAt > suspectEvery && c.engine.Silent() {
		c.suspectedAt = now
		c.route.flow.Hop.Suspect()
	}
	p.Backlog(c.engine.UnsentPackets(), c.engine.Paced())
	c.checkSource(now)
	c.notify()
	if c.engine.Done() {
		c.retiring = true
		go c.retire()
	}
	c.wakeAt = c.engine.NextWake()
	return c.wakeAt
}

// warm fetches the state of a connection that others have had time to push out of the CPU's cache.
func (c *Conn) warm(now time.Duration) {
	if now-c.now > coldAfter {
		prefetch.Struct(c.engine)
		prefetch.Struct(c)
	}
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

// arrivalOf returns a packet's stamp, or now if it has none that is plausible.
func arrivalOf(now time.Duration, p *link.Packet) time.Duration {
	if age := now - p.Stamp; p.Stamp == 0 || age < -time.Millisecond || age > time.Minute {
		return now
	}
	return p.Stamp
}

// receive takes a run of packets from the peer, during a turn of p's loop.
func (c *Conn) receive(now time.Duration, p *loop.Port, run []link.Packet) {
	c.mu.Lock()
	c.warm(now)
	c.userStamp = now
	before := c.engine.Stats(now).PacketsReceived
	for i := range run {
		packet := &run[i]
		if wire.IsHandshake(packet.Data) {
			c.greetAgain(packet.Data)
			continue
		}
		c.kernelStamp = packet.Stamp
		c.input = engine.Input{Data: packet.Data, At: arrivalOf(now, packet), Hardware: packet.Hardware, CE: packet.CE}
		c.engine.Receive(c.advance(max(now, c.input.At)), &c.input)
	}
	c.input.Data = nil
	viaSocket := !c.endpoint.device.owns(p)
	c.paths.countReceived(viaSocket, len(run))
	switch {
	case c.kernelStamp == 0:
		c.stamps = StampUser
	case viaSocket:
		c.stamps = StampSocket
	default:
		c.stamps = StampXDP
	}
	move := !viaSocket && c.route.bypasses() && c.strayed(now, p)
	c.tellLoop(now, p, run, c.engine.Stats(now).PacketsReceived-before)
	c.roomBytes = p.RoomBytes()
	c.notify()
	wake := c.engine.NextWake()
	if c.engine.Done() && !c.retiring {
		wake = 0
	}
	sooner := wake < c.wakeAt
	c.wakeAt = min(c.wakeAt, wake)
	c.mu.Unlock()

	if move {
		c.task.Move(p)
	} else if sooner {
		c.task.WakeBy(p, max(wake, now))
	}
}

// tellLoop says what kind of traffic a run with so many data packets was.
func (c *Conn) tellLoop(now time.Duration, p *loop.Port, run []link.Packet, data uint64) {
	if data == 0 {
		p.ReceivedReports(len(run))
		return
	}
	if data >= loop.BurstPackets {
		p.ReceivedBurst(now, &c.task, run[0].From.Addr())
	}
	// A short last packet ends a write. The reader of anything longer works beside the loop.
	if whole := len(run[len(run)-1].Data) < len(run[0].Data); (data < loop.BurstPackets || whole) && c.reader.waiting && c.engine.Readable() {
		c.reader.enlist(p)
	}
}

// strayed reports whether the connection should move to queue p.
func (c *Conn) strayed(now time.Duration, p *loop.Port) bool {
	if p == c.task.Port() {
		c.strayRuns = 0
		return false
	}
	// Two ends of a veth pair could swap queues for ever, so each waits its own time.
	stay := stayAfterMove + stayAfterMove*time.Duration(c.id%64)/16
	if c.strayRuns++; c.strayRuns < strayRunsToMove || now-c.movedAt < stay {
		return false
	}
	c.strayRuns, c.movedAt = 0, now
	return true
}

// greetAgain answers a handshake that shows the peer to have missed our last.
func (c *Conn) greetAgain(packet []byte) {
	head, body, _ := wire.Parse(packet)
	if h, ok := wire.ParseHandshake(head, body); ok && c.greeting != nil && h.Step != wire.StepRendezvousDone {
		_ = c.endpoint.sendNow(c.route.flow.Local, c.route.flow.Remote, c.greeting)
	}
}

func (c *Conn) onRepeatedHandshake(now time.Duration, packet []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.greetAgain(packet)
	c.engine.OnRepeatedHandshake(c.advance(now))
}

// notify wakes the callers who can go on, under mu.
func (c *Conn) notify() {
	if c.reader.waiting && c.engine.Readable() {
		c.reader.wake()
	}
	if c.writer.waiting && c.engine.Writable() {
		c.writer.wake()
	}
	if c.flushers > 0 {
		c.flushed.Broadcast()
	}
}

// retire takes a connection that is done out of its endpoint.
func (c *Conn) retire() {
	e := c.endpoint
	c.task.Settle() // so that our last packets have been flushed
	c.route.release()

	e.mu.Lock()
	c.mu.Lock()
	stats, failure, undelivered := c.engine.Stats(c.now), c.engine.Err(), c.engine.LossErr()
	c.host.leave()
	e.totals.Paths = e.totals.Paths.Add(c.paths.packets)
	c.mu.Unlock()
	delete(e.conns, c.id)
	if undelivered != nil {
		e.failed[c] = struct{}{}
	}
	e.forgetPeer(c)
	e.gone.Add(&stats.Traffic)
	e.past.Add(&stats.Limited)
	if failure != nil {
		e.totals.Failed++
	}
	e.mu.Unlock()

	if e.logs() {
		c.logClosed(&stats, failure, undelivered)
	}
	e.release()
	c.mu.Lock()
	c.released = true
	c.mu.Unlock()
	c.account()
	close(c.retired)
}
