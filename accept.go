package xdpudt

import (
	"crypto/rand"
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// peerKey identifies a connection by what its peer's handshakes carry.
type peerKey struct {
	addr netip.AddrPort
	id   wire.SocketID
}

// departed remembers the peers whose cookie may still be good, so that a
// delayed handshake does not bring a closed connection back.
type departed struct {
	recent, older map[peerKey]struct{}
	since         time.Duration
}

const maxDeparted = 1 << 15

func (d *departed) add(now time.Duration, key peerKey) {
	if d.recent == nil || now-d.since > engine.CookieLifetime || len(d.recent) >= maxDeparted {
		d.older, d.recent, d.since = d.recent, map[peerKey]struct{}{}, now
	}
	d.recent[key] = struct{}{}
}

func (d *departed) has(key peerKey) bool {
	_, recent := d.recent[key]
	_, older := d.older[key]
	return recent || older
}

// onHandshake takes a packet addressed to no connection.
func (e *Endpoint) onHandshake(now time.Duration, p *link.Packet) {
	head, body, _ := wire.Parse(p.Data)
	h, ok := wire.ParseHandshake(head, body)
	if !ok || p.From.Port() == 0 {
		e.stray.Add(1)
		return
	}
	key := peerKey{bare(p.From), h.ID}
	e.mu.RLock()
	c, departed := e.byPeer[key], e.departed.has(key)
	e.mu.RUnlock()

	switch {
	case c != nil && h.Step != wire.StepOpen:
		c.onRepeatedHandshake(now, p.Data)
	case departed:
		e.stray.Add(1)
	case !e.cfg.allows(p.From.Addr()):
		e.denied.Add(1)
	default:
		reply, admitted := e.gate.Admit(now, key.addr, &h)
		if admitted && e.accept(now, p, &h) {
			return
		}
		if admitted {
			e.refused.Add(1)
			reply = engine.Refusal(&h, p.From.Addr())
		}
		if reply == nil || !e.replies.allow(now) {
			e.stray.Add(1)
			return
		}
		_ = e.sendHandshake(p.To, p.From, reply)
	}
}

// accept makes the connection for a client whose cookie was good, or reports
// false if it is to be refused.
func (e *Endpoint) accept(now time.Duration, p *link.Packet, h *wire.Handshake) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	key := peerKey{bare(p.From), h.ID}
	if e.byPeer[key] != nil {
		return true // another queue had a copy of the packet
	}
	if e.listener == nil || len(e.listener.backlog) == cap(e.listener.backlog) || e.admit() != nil {
		return false
	}
	r, err := e.routeTo(p.To.Addr(), p.From, false)
	if err != nil {
		e.holds-- // never the last, since the listener has one
		return false
	}
	proposal := e.propose(&r)
	session, greeting, ok := engine.Accept(proposal, h)
	if !ok {
		r.release()
		e.holds--
		return false
	}
	_ = e.sendHandshake(p.To, p.From, greeting) // before the application can write
	e.totals.Accepted++
	e.listener.backlog <- e.newConn(now, proposal.ID, r, session, greeting)
	return true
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
		BufferBytes: min(int64(e.cfg.BufferBytes), e.receiveBudget.ShareBytes()),
	}
}

// random31 returns 31 unguessable bits; libudt takes a 32nd for a sign.
func random31() uint32 {
	var b [4]byte
	_, _ = rand.Read(b[:]) // which never fails
	return binary.BigEndian.Uint32(b[:]) >> 1
}
