package transport

import (
	"net/netip"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// restartProbeDelay gathers the restarted peers for one pass over the endpoint's connections.
const restartProbeDelay = 20 * time.Millisecond

// onUnknownConn takes packets for a connection that does not exist here, as after
// a restart, and answers with a stateless reset.
func (e *Endpoint) onUnknownConn(now time.Duration, run []link.Packet) {
	e.stray.Add(uint64(len(run)))
	p := &run[len(run)-1]
	if !e.cfg.allows(p.From.Addr()) || p.From.Port() == 0 || !e.resets.allow(now) {
		return
	}
	if answer := wire.Unknown(p.Data); answer != nil {
		_ = e.sendNow(p.To, p.From, answer)
	}
}

// onStatelessReset takes such an answer, and reports whether it names a connection.
func (e *Endpoint) onStatelessReset(from netip.AddrPort, h wire.Header) bool {
	e.mu.Lock()
	c := e.byPeer[peerKey{from, wire.SocketID(h.Info)}]
	e.mu.Unlock()
	position := wire.Seq(h.Stamp)
	if c == nil || position > wire.MaxSeq {
		return false
	}
	// It is queued as a packet, so that a flood cannot pile up.
	c.backlog.addPackets(make([]link.Packet, 1), &e.backlogDrops, func(now time.Duration, _ []link.Packet) {
		if c.engine.OnStatelessReset(c.advance(now), position) {
			go e.suspectRestart(from)
		} else {
			e.stray.Add(1)
		}
	})
	c.task.Wake()
	return true
}

func (e *Endpoint) suspectRestart(peer netip.AddrPort) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.restarted == nil {
		e.restarted = map[netip.AddrPort]bool{}
		time.AfterFunc(restartProbeDelay, e.probeRestarted)
	}
	e.restarted[peer] = true
}

// probeRestarted pings on every connection to the peers that seem to have
// restarted, so that the idle ones of a pool do not each fail a request later.
func (e *Endpoint) probeRestarted() {
	e.mu.Lock()
	defer e.mu.Unlock()
	for c := range e.conns {
		if e.restarted[c.peerKey().addr] {
			c.updateLater(func(time.Duration) { c.engine.Ping() })
		}
	}
	e.restarted = nil
}
