package loop

import (
	"fmt"
	"slices"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
)

// Handler takes what a link delivers. It is called during a turn.
type Handler interface {
	// Handle must not keep the batch.
	Handle(now time.Duration, p *Port, batch []link.Packet)
	// LinkFailed is called once, on its own goroutine, if the link stops working.
	LinkFailed(err error)
}

// Port is a link's place on a loop.
type Port struct {
	loop      *Loop
	link      link.Link
	handler   Handler
	fd        int32
	roomBytes int

	// The rest belongs to the loop's lock.
	active, dirty, failed bool
	midway                bool // the last read stopped before the link was empty
	sources               sources
	heed                  heed
	quiet                 int  // turns since the last packet
	moved                 int  // packets in and out since it last joined the poller's set
	attended              bool // by a reader, in the poller's place
	sent                  int  // by the running task
	waiting               int  // packets that it has yet to send
	paced                 bool
	reports               int                                 // in the batch being handled
	full                  bool                                // the running task was refused
	heir                  func(f *link.Flow, datagram []byte) // sends for a link that was handed over
}

// Add puts a link on the loop.
func (l *Loop) Add(k link.Link, h Handler) (*Port, error) {
	p := &Port{loop: l, link: k, handler: h, fd: int32(k.FD()), roomBytes: k.RoomBytes()}
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.poller.add(p.fd); err != nil {
		return nil, fmt.Errorf("watch a socket: %w", err)
	}
	l.ports[p.fd] = p
	return p, nil
}

// Remove takes the link off its loop, which will not touch it again. Its tasks
// go on running, and what they send through it is dropped.
func (p *Port) Remove() {
	const patience = 50 // tries, for last words stuck behind a full queue
	l := p.loop
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ports[p.fd] != p {
		return // its descriptor may be another link's by now
	}
	for try := 0; try < patience && p.dirty && p.flush(); try++ {
		l.mu.Unlock()
		time.Sleep(retryFull)
		l.mu.Lock()
	}
	is := func(o *Port) bool { return o == p }
	l.active, l.dirty = slices.DeleteFunc(l.active, is), slices.DeleteFunc(l.dirty, is)
	delete(l.ports, p.fd)
	l.poller.remove(p.fd)
	if l.attendance.facing == p {
		l.faceAway()
	}
	p.failed = true
}

// HandOver is Remove for a link whose address passes to another. What its tasks
// send from now on goes to heir, one datagram at a time.
func (p *Port) HandOver(heir func(f *link.Flow, datagram []byte)) {
	p.Remove()
	p.loop.mu.Lock()
	defer p.loop.mu.Unlock()
	p.heir = heir
}

// Loop returns the loop that serves the port.
func (p *Port) Loop() *Loop { return p.loop }

// Send queues a datagram, for a task that is taking its turn. It reports false
// if the link is full; the task is then run again a little later.
func (p *Port) Send(f *link.Flow, head, body []byte) bool {
	if p.heir != nil {
		p.heir(f, slices.Concat(head, body))
	} else if !p.failed && !p.link.Send(f, head, body) {
		if p.flush(); !p.failed && !p.link.Send(f, head, body) {
			p.full = true
			return false
		}
	}
	p.sent++
	p.moved++
	return true
}

// Backlog is for a task in its turn to say how many packets it has yet to send,
// and whether they only wait for their time.
func (p *Port) Backlog(packets int, paced bool) { p.waiting, p.paced = packets, paced }

// ReceivedReports is for a Handler to say that so many packets of its batch had no data.
func (p *Port) ReceivedReports(packets int) { p.reports += packets }

func (p *Port) flush() (pending bool) {
	if p.failed {
		return false
	}
	pending, err := p.link.Flush()
	if err != nil {
		p.fail(err)
		return false
	}
	return pending
}

func (p *Port) fail(err error) {
	if !p.failed {
		p.failed = true
		p.loop.poller.remove(p.fd)
		go p.handler.LinkFailed(err)
	}
}
