package transport

import (
	"net/netip"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// peerKey identifies a connection by what its peer's handshakes carry.
type peerKey struct {
	addr netip.AddrPort
	id   wire.SocketID
}

func (c *Conn) peerKey() peerKey { return peerKey{bare(c.addrs.Load().remote), c.peerID} }

// forgetPeer takes c out of byPeer, under e.mu.
func (e *Endpoint) forgetPeer(c *Conn) {
	key := c.peerKey()
	if e.byPeer[key] == c {
		delete(e.byPeer, key)
	}
	if c.response != nil {
		e.ended.put(mono.Now(), engine.CookieLifetime, key, c.peerISN)
	}
}

// onUnaddressed takes a packet for socket ID zero, and reports whether it was of use.
func (e *Endpoint) onUnaddressed(now time.Duration, p *link.Packet) bool {
	head, body, _ := wire.Parse(p.Data)
	if head.Lead == uint32(wire.KindUnknown) {
		return e.onStatelessReset(bare(p.From), head)
	}
	h, ok := wire.ParseHandshake(head, body)
	if !ok || p.From.Port() == 0 {
		return false
	}
	key := peerKey{bare(p.From), h.ID}
	e.mu.Lock()
	c := e.byPeer[key]
	lastISN, ended := e.ended.get(key)
	e.mu.Unlock()

	switch {
	case c != nil && (h.Step != wire.StepOpen || h.Asks):
		return c.onRepeatedHandshake(p.Data)
	case ended && h.ISN == lastISN:
		return false
	case !e.cfg.allows(p.From.Addr()):
		e.denied.Add(1)
		return true
	}
	reply, admitted := e.cookies.Admit(now, key.addr, &h)
	if admitted {
		why, ok := e.accept(now, p, &h)
		if ok {
			return true
		}
		e.refused.Add(1)
		reply = engine.Refusal(&h, p.From.Addr(), why)
	}
	if reply == nil || !e.replies.allow(now) {
		return false
	}
	_ = e.sendHandshake(p.To, p.From, reply)
	return true
}

// onRepeatedHandshake answers a peer that has missed our last one. It reports whether the packet was valid.
func (c *Conn) onRepeatedHandshake(packet []byte) bool {
	head, body, _ := wire.Parse(packet)
	h, ok := wire.ParseHandshake(head, body)
	if ok && c.response != nil && h.Step != wire.StepRendezvousDone {
		path := c.addrs.Load()
		_ = c.endpoint.sendHandshake(path.local, path.remote, c.response)
	}
	if ok && h.Dest == 0 && c.backlog.empty() { // the test keeps a flood from piling up
		c.updateLater(c.engine.OnRepeatedHandshake)
	}
	return ok
}

// accept makes the connection for a client whose cookie was good, or says why
// it is to be refused.
func (e *Endpoint) accept(now time.Duration, p *link.Packet, h *wire.Handshake) (_ wire.Reason, ok bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	switch {
	case e.listener == nil || e.err != nil:
		return wire.ReasonNotListening, false
	case len(e.listener.queue) == e.cfg.Backlog:
		return wire.ReasonBacklogFull, false
	case len(e.listener.queue) == e.cfg.MaxConns: // some have ended while they waited
		return wire.ReasonTooManyConns, false
	}
	r, err := e.routeTo(p.To.Addr(), p.From, false)
	if err != nil {
		return 0, false
	}
	proposal := e.propose(&r)
	session, response, suits := engine.Accept(proposal, h, e.cookies.AddressToken(now, bare(p.From).Addr()))
	why := wire.ReasonIncompatible
	if suits {
		why, ok = e.admit()
	}
	if !ok {
		r.release()
		process.conns.remove(proposal.ID)
		return why, false
	}
	_ = e.sendHandshake(p.To, p.From, response) // before the application can write
	e.totals.Accepted++
	c := e.newConn(proposal.ID, r, session, response)
	c.task.Wake()
	e.listener.queue <- c
	return 0, true
}

// propose makes our side of a handshake, with a socket ID that it reserves.
func (e *Endpoint) propose(r *route) engine.Proposal {
	peer := r.flow.Remote.Addr()
	return engine.Proposal{
		ID: process.conns.reserve(), ISN: wire.Seq(random31()), MSS: e.cfg.mss(peer, r.mtu), Messages: e.cfg.Messages, PeerIP: peer,
		BufferBytes: min(int64(e.cfg.BufferBytes), e.cfg.Memory.receive.ShareBytes()),
	}
}
