package sim

import (
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/netpath"
)

// link is a lane and what it has done since the last sample.
type link struct {
	*netpath.Lane
	sample LinkSample
}

func nsPerByte(bitsPerSecond float64) float64 { return 8 * float64(time.Second) / bitsPerSecond }

func (l *link) carry(now time.Duration, p *packet) netpath.Fate {
	fate := l.Pass(now, int(p.pathBytes), p.ect)
	l.sample.Arrived++
	switch fate.Outcome {
	case netpath.Blocked, netpath.Dropped:
		l.sample.Dropped++
		return fate
	case netpath.Lost:
		l.sample.Lost++
	}
	if fate.Marked {
		p.ce = true
		l.sample.Marked++
	}
	l.sample.noteWait(fate.Wait, l.Queued(now))
	return fate
}

// route returns the entrance to a chain of links. Packets take tail longer after
// the last link and go to arrive. Each data packet that does not make it adds
// one to dropped.
func (n *network) route(links []int, tail time.Duration, arrive func(*packet), dropped *int64) func(*packet) {
	if len(links) == 0 {
		direct := newLine(&n.clock, arrive)
		return func(p *packet) { direct.put(p, n.now+tail, 0) }
	}
	if len(links) > 1 {
		arrive, tail = n.route(links[1:], tail, arrive, dropped), 0
	}
	l, out := n.links[links[0]], newLine(&n.clock, arrive)
	return func(p *packet) {
		switch fate := l.carry(n.now, p); {
		case fate.Outcome == netpath.Delivered:
			out.put(p, fate.Due+tail, fate.SwapBack)
		case p.slot == 0:
			*dropped++
		default:
			n.spill.release(p)
		}
	}
}

// lastLane returns the lane that ends a route, and so knows the stalls of the
// host there. It is nil if the route is empty or the host never stalls.
func (n *network) lastLane(links []int) *netpath.Lane {
	if len(links) == 0 || n.Links[links[len(links)-1]].Stalls.Longest == 0 {
		return nil
	}
	return n.links[links[len(links)-1]].Lane
}
