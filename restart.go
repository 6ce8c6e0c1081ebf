package xdpudt

import (
	"net/netip"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// onOrphans takes packets for a connection that does not exist here, as after a
// restart, and tells their sender so.
func (e *Endpoint) onOrphans(now time.Duration, run []link.Packet) {
	e.stray.Add(uint64(len(run)))
	p := &run[len(run)-1]
	if !e.cfg.allows(p.From.Addr()) || p.From.Port() == 0 || !e.resets.allow(now) {
		return
	}
	if answer := wire.Unknown(p.Data); answer != nil {
		_ = e.sendNow(p.To, p.From, answer)
	}
}

// onUnknown takes such an answer, and reports whether it ended a connection.
func (e *Endpoint) onUnknown(from *link.Packet, h wire.Header) (believed bool) {
	e.mu.RLock()
	c := e.byPeer[peerKey{bare(from.From), wire.SocketID(h.Info)}]
	e.mu.RUnlock()
	if position := wire.Seq(h.Stamp); c != nil && position <= wire.MaxSeq {
		c.act(func(now time.Duration) { believed = c.engine.OnStatelessReset(now, position) })
	}
	if believed {
		e.suspectRestart(bare(from.From))
	}
	return believed
}

// sweepDelay gathers the peers for one pass over the endpoint's connections.
const sweepDelay = 20 * time.Millisecond

func (e *Endpoint) suspectRestart(peer netip.AddrPort) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.restarted == nil {
		e.restarted = map[netip.AddrPort]bool{}
		time.AfterFunc(sweepDelay, e.sweep)
	}
	e.restarted[peer] = true
}

// sweep asks after every connection to the peers that seem to have restarted, so
// that the idle ones of a pool do not each fail a request later.
func (e *Endpoint) sweep() {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, c := range e.conns {
		if e.restarted[c.peer] {
			c.act(func(time.Duration) { c.engine.Ping() })
		}
	}
	e.restarted = nil
}
