package xdpudt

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
	for len(batch) > 0 {
		n := runLength(batch)
		(*Endpoint)(h).dispatch(now, p, batch[:n])
		batch = batch[n:]
	}
}

// LinkFailed implements loop.Handler.
func (h *socketHandler) LinkFailed(err error) { (*Endpoint)(h).fail(err) }

// runLength counts the packets at the front of a batch that belong to one
// connection, or to its tap. They share one look-up and one lock.
func runLength(batch []link.Packet) int {
	first := &batch[0]
	dest, tapped := wire.DestOf(first.Data), wire.IsDatagram(first.Data)
	for i := 1; i < len(batch); i++ {
		if p := &batch[i]; wire.DestOf(p.Data) != dest || p.From != first.From || p.To != first.To || wire.IsDatagram(p.Data) != tapped {
			return i
		}
	}
	return len(batch)
}

// dispatch takes a run of packets that came through port p.
func (e *Endpoint) dispatch(now time.Duration, p *loop.Port, run []link.Packet) {
	if e.cfg.Capture != nil {
		e.captureReceived(now, run)
	}
	from, dest := bare(run[0].From), wire.DestOf(run[0].Data)
	for len(run) > 0 {
		c, peer, d := e.find(dest)
		if dest == 0 {
			e.mu.RLock()
			d = e.meetings[from]
			e.mu.RUnlock()
		}
		switch {
		case c != nil && peer == from && wire.IsDatagram(run[0].Data):
			c.receiveDatagrams(now, p, run)
			return
		case c != nil && peer == from:
			c.receive(now, p, run)
			return
		case c != nil:
			c.onStranger(now, &run[0])
		case d != nil && d.peer == from:
			if d.receive(now, run[0].Data) && !wire.IsHandshake(run[0].Data) {
				continue // it completed a rendezvous, and is the connection's first
			}
		case dest == 0:
			e.onUnaddressed(now, &run[0])
		case d != nil:
			e.stray.Add(1)
		default:
			e.onOrphans(now, run)
			return
		}
		run = run[1:]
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
