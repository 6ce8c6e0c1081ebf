package loop

import (
	"slices"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

const (
	// quietTurns without a packet hand a link back to the poller.
	quietTurns = 16
	// detachPackets take a link out of the poller's set until it pauses. Even
	// muted, it would cost the kernel a callback and a lock per packet.
	detachPackets = 4 * batchPackets
)

// heed is how much the poller has to do with a link. Unless that is watched,
// the link is active or attended.
type heed uint8

const (
	watched heed = iota
	muted
	detached
)

// pollLinks leaves the links active that may have packets. A lone one just stays so.
func (l *Loop) pollLinks() {
	if len(l.ports) > 1 {
		l.active = slices.DeleteFunc(l.active, func(p *Port) bool {
			return (p.heed == watched && !p.midway || p.quiet > quietTurns) && l.watch(p)
		})
	}
	if len(l.active) < len(l.ports) {
		l.ready = l.poller.poll(l.ready[:0])
		l.activate(l.ready)
	}
}

func (l *Loop) activate(fds []int32) {
	for _, fd := range fds {
		if p := l.ports[fd]; p != nil {
			l.enliven(p)
		}
	}
}

func (l *Loop) enliven(p *Port) {
	if !p.active {
		p.active, p.quiet = true, 0
		l.active = append(l.active, p)
	}
}

// receive reads the active links, and reports whether one may hold more.
func (l *Loop) receive(batches int) (more bool) {
	for _, p := range l.active {
		p.quiet++
		more = l.read(p, batches) || more
		if p.moved >= detachPackets && p.heed != detached {
			p.heed = detached
			l.poller.remove(p.fd)
		}
	}
	return more
}

func (l *Loop) read(p *Port, batches int) (more bool) {
	// A zero that ends an earlier turn's batches says nothing of the time since.
	stale := p.midway
	p.midway = false
	for batches > 0 {
		if p.failed {
			return false
		}
		n, err := p.link.Recv(l.batch[:])
		if n > 0 {
			batches--
			now := mono.Now()
			p.quiet, p.moved, p.reports = 0, p.moved+n, 0
			l.traffic.received(now, l.batch[:n])
			if p.handler.Handle(now, p, l.batch[:n]); p.reports < n {
				l.traffic.listenUntil = now + listenAfter
			}
		}
		if err != nil {
			p.fail(err)
		}
		if n == 0 && !stale {
			return false
		}
		stale = stale && n > 0
	}
	p.midway = true
	return true
}

func (l *Loop) mute(p *Port) {
	if p.heed == watched {
		p.heed = muted
		l.poller.mute(p.fd)
	}
}

// muteLone is for a loop that will read again soon. Among many links, each has too few packets for that to pay.
func (l *Loop) muteLone() {
	if len(l.ports) == 1 && len(l.active) == 1 {
		l.mute(l.active[0])
	}
}

// watch hands p back to the poller. It always reports true.
func (l *Loop) watch(p *Port) bool {
	if p.active = false; p.failed || p.attended || p.heed == watched {
		return true
	}
	restore := l.poller.unmute
	if p.heed == detached {
		restore, p.moved = l.poller.add, 0
	}
	p.heed = watched
	if err := restore(p.fd); err != nil {
		p.fail(err)
	}
	return true
}
