package xdplink

import (
	"slices"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

// A queue keeps this many datagrams, for this long, while ARP or neighbour
// discovery is under way. Flush is pending meanwhile, so the time is short.
const (
	maxHeld  = 128
	holdTime = 250 * time.Millisecond
)

// heldFlow is the datagrams of a flow whose next hop's MAC was not known.
type heldFlow struct {
	flow      link.Flow
	hop       *hop
	datagrams [][]byte
	expires   time.Duration
}

// holding returns the datagrams that h waits to send, or nil.
func (q *queue) holding(h *hop) *heldFlow {
	for i := range q.held {
		if q.held[i].hop == h {
			return &q.held[i]
		}
	}
	return nil
}

// hold takes a datagram that has no MAC yet, or must follow others that had
// none. It never pushes back for a silent neighbour, which would stop the
// queue's other flows too.
func (q *queue) hold(f *link.Flow, h *hop, head, body []byte) bool {
	if !h.path.Routed() {
		return q.drop()
	}
	if q.heldCount == maxHeld {
		return h.path.MACs() == nil && q.drop()
	}
	held := q.holding(h)
	if held == nil {
		q.held = append(q.held, heldFlow{flow: *f, hop: h, expires: mono.Now() + holdTime})
		held = &q.held[len(q.held)-1]
	}
	held.datagrams = append(held.datagrams, slices.Concat(head, body))
	q.heldCount++
	return true
}

// sendHeld sends the datagrams whose MAC is known by now, and drops those that
// have waited too long.
func (q *queue) sendHeld() {
	now := mono.Now()
	for i := range q.held {
		held, done := &q.held[i], 0
		if macs := held.hop.path.MACs(); macs != nil {
			t := templateFor(&held.flow, macs)
			for done < len(held.datagrams) && q.put(&t, nil, held.datagrams[done]) {
				done++
			}
		} else if now >= held.expires {
			done = len(held.datagrams)
			q.txDrops.Add(uint64(done))
		}
		held.datagrams = held.datagrams[done:]
		q.heldCount -= done
	}
	q.held = slices.DeleteFunc(q.held, func(held heldFlow) bool { return len(held.datagrams) == 0 })
}
