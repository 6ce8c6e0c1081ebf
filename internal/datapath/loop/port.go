package loop

import (
	"cmp"
	"fmt"
	"net/netip"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/udt/host"
)

// flushTries give the last packets of a link that is removed time to pass a full queue.
const flushTries = 50

// Handler takes what a link delivers.
type Handler interface {
	// Handle runs in the loop. It must not block, nor keep the batch.
	Handle(now time.Duration, p *Port, batch []link.Packet)
	// LinkFailed is called once, on its own goroutine, if the link stops working.
	LinkFailed(err error)
}

// Port is a link's place on a loop. Except for Loop and Remove, its methods are
// for a Handler or a Runner that the loop has called with it.
type Port struct {
	loop        *Loop
	link        link.Link
	handler     Handler
	fd          int32
	bufferBytes int

	// The rest belongs to the loop's owner.
	closed     bool // by Remove or an error
	unflushed  bool
	backlogged bool          // the last read stopped before the link was empty
	lastStamp  time.Duration // of the last packet read
	sources    host.Sources
	sent       int  // by the running task
	full       bool // the link refused the running task
}

// Add puts a link on the loop.
func (l *Loop) Add(k link.Link, h Handler) (_ *Port, err error) {
	p := &Port{loop: l, link: k, handler: h, fd: int32(k.FD()), bufferBytes: k.RoomBytes()}
	p.do(func() {
		err = l.poller.add(p.fd)
		if err == nil {
			l.ports[p.fd] = p
		}
	})
	if err != nil {
		return nil, fmt.Errorf("watch a socket: %w", err)
	}
	return p, nil
}

// Remove takes the link off its loop, which will not touch it again. Its tasks
// go on running, and what they send through it is dropped.
func (p *Port) Remove() {
	removed := false
	for try := 1; ; try++ {
		p.do(func() {
			removed = try == flushTries || !p.unflushed || !p.flush()
			if removed {
				p.close()
			}
		})
		if removed {
			return
		}
		time.Sleep(retryFull)
	}
}

func (p *Port) close() {
	if !p.closed {
		p.closed = true
		delete(p.loop.ports, p.fd)
		p.loop.poller.remove(p.fd)
	}
}

func (p *Port) fail(err error) {
	p.close()
	go p.handler.LinkFailed(err)
}

// Loop returns the loop that serves the port.
func (p *Port) Loop() *Loop { return p.loop }

// Send queues a datagram. It reports false if the link is full; the task is
// then run again a little later.
func (p *Port) Send(f *link.Flow, head, body []byte) bool {
	if !p.closed && !p.link.Send(f, head, body) {
		p.flush()
		if !p.closed && !p.link.Send(f, head, body) {
			p.full = true
			return false
		}
	}
	p.sent++
	return true
}

func (p *Port) flush() (pending bool) {
	if p.closed {
		return false
	}
	pending, err := p.link.Flush()
	if err != nil {
		p.fail(err)
		return false
	}
	return pending
}

// AfterFlush has f called once this iteration's packets have been flushed. It must not block.
func (p *Port) AfterFlush(f func()) { p.loop.afterFlush = append(p.loop.afterFlush, f) }

// Quota returns the running task's share of the host.
func (p *Port) Quota() host.Quota {
	l := p.loop
	q := host.Quota{MinBurstPackets: l.senders.MinBurstPackets(), ReceiveBytes: p.sources.Share(p.bufferBytes), ReadAt: l.polledAt}
	if l.tasks.anyReady() {
		q.MaxBurstPackets = batchPackets
	}
	if p.backlogged {
		q.ReadAt = cmp.Or(p.lastStamp, l.polledAt)
	}
	return q
}

// CountSource notes bulk traffic from a sender that has flow-control credit of its own.
func (p *Port) CountSource(now time.Duration, source netip.AddrPort) { p.sources.Count(now, source) }
