package transport

import (
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/loop"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// socketHandler is an Endpoint as the loop of its kernel socket sees it.
type socketHandler Endpoint

// Handle implements loop.Handler.
func (h *socketHandler) Handle(now time.Duration, p *loop.Port, batch []link.Packet) {
	h.device.checkQueues(now)
	for len(batch) > 0 {
		n := runLength(batch)
		(*Endpoint)(h).dispatch(now, p, false, batch[:n])
		batch = batch[n:]
	}
}

// LinkFailed implements loop.Handler.
func (h *socketHandler) LinkFailed(err error) { (*Endpoint)(h).fail(err) }

// runLength counts the packets at the front of a batch that are of one kind and
// for one socket ID. They share one look-up and one lock.
func runLength(batch []link.Packet) int {
	first := &batch[0]
	dest, datagram := wire.DestOf(first.Data), wire.IsDatagram(first.Data)
	handshake := wire.IsHandshake(first.Data)
	for i := 1; i < len(batch); i++ {
		p := &batch[i]
		if wire.DestOf(p.Data) != dest || p.From != first.From || p.To != first.To ||
			wire.IsDatagram(p.Data) != datagram || wire.IsHandshake(p.Data) != handshake {
			return i
		}
	}
	return len(batch)
}

// dispatch takes a run of packets in p's loop.
func (e *Endpoint) dispatch(now time.Duration, p *loop.Port, viaXDP bool, run []link.Packet) {
	if e.cfg.Capture != nil {
		e.captureReceived(now, run)
	}
	dest := wire.DestOf(run[0].Data)
	c, pending := e.find(dest)
	switch {
	case c != nil && !wire.IsHandshake(run[0].Data):
		c.deliver(now, p, viaXDP, run)
	case c != nil || pending || dest == 0:
		for i := range run {
			run[i].Stamp = arrivalOf(now, &run[i])
		}
		handle := func(now time.Duration, run []link.Packet) { e.handleControl(now, viaXDP, run) }
		if e.control.addPackets(run, &e.backlogDrops, handle) {
			go e.runControl()
		}
	default:
		e.onUnknownConn(now, run)
	}
}

// find returns the connection on e's port that has a socket ID. pending says
// that a handshake has the ID instead.
func (e *Endpoint) find(id wire.SocketID) (c *Conn, pending bool) {
	c, known := process.conns.find(id)
	if c != nil && c.endpoint != e && !e.succeeds(c.endpoint) {
		return nil, false
	}
	return c, known && c == nil
}

func (e *Endpoint) runControl() {
	e.controlMu.Lock()
	defer e.controlMu.Unlock()
	e.control.run()
}

// handleControl takes, on the control goroutine, the packets that were for no established connection.
func (e *Endpoint) handleControl(now time.Duration, viaXDP bool, run []link.Packet) {
	for i := range run {
		if !e.onControlPacket(now, viaXDP, &run[i]) {
			e.stray.Add(1)
		}
	}
}

// onControlPacket reports whether the packet was of use.
func (e *Endpoint) onControlPacket(now time.Duration, viaXDP bool, p *link.Packet) bool {
	from, dest := bare(p.From), wire.DestOf(p.Data)
	e.mu.Lock()
	d := e.dials[dest]
	if dest == 0 {
		d = e.rendezvous[from]
	}
	e.mu.Unlock()
	handshake := wire.IsHandshake(p.Data)
	if d != nil && d.peer == from {
		connected := d.receive(now, p.Data)
		if handshake || !connected {
			return true
		}
	}
	c, _ := e.find(dest)
	switch {
	case dest == 0:
		return e.onUnaddressed(now, p)
	case c == nil:
		return false
	case !handshake: // it came just as the connection was made
		c.deliverLater(viaXDP, []link.Packet{*p})
		return true
	default:
		return from == c.peerKey().addr && c.onRepeatedHandshake(p.Data)
	}
}

// maxRepliesPerSecond bounds the CPU that a flood of handshakes takes from
// established connections, and what it can reflect at a third party.
const maxRepliesPerSecond = 50_000

// throttle counts events in tenths of a second.
type throttle struct{ tenth, count atomic.Int64 }

func (t *throttle) allow(now time.Duration) bool {
	if tenth := int64(now / (time.Second / 10)); t.tenth.Swap(tenth) != tenth {
		t.count.Store(0)
	}
	return t.count.Add(1) <= maxRepliesPerSecond/10
}
