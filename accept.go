package xdpudt

import (
	"crypto/rand"
	"encoding/binary"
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

// forgetPeer takes c out of byPeer, under e.mu.
func (e *Endpoint) forgetPeer(c *Conn) {
	key := peerKey{c.peer, c.peerID}
	if e.byPeer[key] == c {
		delete(e.byPeer, key)
	}
	if c.greeting != nil {
		e.departed.put(mono.Now(), engine.CookieLifetime, key, c.peerISN)
	}
}

// onUnaddressed takes a packet addressed to no connection.
func (e *Endpoint) onUnaddressed(now time.Duration, p *link.Packet) {
	head, body, _ := wire.Parse(p.Data)
	if head.Lead == uint32(wire.KindUnknown) && e.onUnknown(p, head) {
		return
	}
	h, ok := wire.ParseHandshake(head, body)
	if !ok || p.From.Port() == 0 {
		e.stray.Add(1)
		return
	}
	key := peerKey{bare(p.From), h.ID}
	e.mu.RLock()
	c := e.byPeer[key]
	lastISN, departed := e.departed.get(key)
	e.mu.RUnlock()

	switch {
	case c != nil && (h.Step != wire.StepOpen || h.Asks):
		c.onRepeatedHandshake(now, p.Data)
	case departed && h.ISN == lastISN:
		e.stray.Add(1)
	case !e.cfg.allows(p.From.Addr()):
		e.denied.Add(1)
	default:
		reply, admitted := e.gate.Admit(now, key.addr, &h)
		if admitted {
			why, ok := e.accept(now, p, &h)
			if ok {
				return
			}
			e.refused.Add(1)
			reply = engine.Refusal(&h, p.From.Addr(), why)
		}
		if reply == nil || !e.replies.allow(now) {
			e.stray.Add(1)
			return
		}
		_ = e.sendNow(p.To, p.From, reply)
	}
}

// accept makes the connection for a client whose cookie was good, or says why
// it is to be refused.
func (e *Endpoint) accept(now time.Duration, p *link.Packet, h *wire.Handshake) (_ wire.Reason, ok bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	switch {
	case e.byPeer[peerKey{bare(p.From), h.ID}] != nil:
		return 0, true // another queue had a copy of the packet
	case e.listener == nil || e.err != nil:
		return wire.ReasonNotListening, false
	case len(e.listener.backlog) == e.cfg.Backlog:
		return wire.ReasonBacklogFull, false
	case len(e.listener.backlog) == e.cfg.MaxConns: // some have ended while they waited
		return wire.ReasonTooManyConns, false
	}
	r, err := e.routeTo(p.To.Addr(), p.From, false)
	if err != nil {
		return 0, false
	}
	proposal := e.propose(&r)
	session, greeting, suits := engine.Accept(proposal, h, e.gate.AddressToken(now, bare(p.From).Addr()))
	why := wire.ReasonIncompatible
	if suits {
		why, ok = e.admit()
	}
	if !ok {
		r.release()
		return why, false
	}
	_ = e.sendNow(p.To, p.From, greeting) // before the application can write
	e.totals.Accepted++
	e.listener.backlog <- e.newConn(now, proposal.ID, r, session, greeting)
	return 0, true
}

// propose makes our side of a handshake, with a free socket ID, under e.mu.
func (e *Endpoint) propose(r *route) engine.Proposal {
	var id wire.SocketID
	for id == 0 || e.conns[id] != nil || e.dials[id] != nil {
		id = wire.SocketID(random31())
	}
	peer := r.flow.Remote.Addr()
	return engine.Proposal{
		ID: id, ISN: wire.Seq(random31()), MSS: e.cfg.mss(peer, r.mtu), Messages: e.cfg.Messages, PeerIP: peer,
		BufferBytes: min(int64(e.cfg.BufferBytes), e.cfg.SharedMemory.receive.ShareBytes()),
	}
}

// random31 returns 31 unguessable bits; libudt takes a 32nd for a sign.
func random31() uint32 {
	var b [4]byte
	_, _ = rand.Read(b[:]) // which never fails
	return binary.BigEndian.Uint32(b[:]) >> 1
}
