package xdpudt

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"net/netip"
	"syscall"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

const (
	// challengeEvery spaces a connection's challenges, and the checks of its own address.
	challengeEvery   = 20 * time.Millisecond
	sourceCheckEvery = 500 * time.Millisecond
)

// roaming lets a connection between xdpudt ends outlive either's address. It is
// under the connection's lock.
type roaming struct {
	// candidate is the address that has been asked to return token.
	candidate               netip.AddrPort
	token                   wire.Token
	challengedAt, checkedAt time.Duration
}

// onStranger takes a packet with our socket ID from another address than the
// peer's. Nothing from there is believed, and nothing but challenges goes there,
// until one is answered.
func (c *Conn) onStranger(now time.Duration, p *link.Packet) {
	e := c.endpoint
	h, body, _ := wire.Parse(p.Data)
	c.mu.Lock()
	defer c.mu.Unlock()
	r := &c.roaming
	switch {
	case !e.cfg.allows(p.From.Addr()):
	case h.Lead == uint32(wire.KindResponse) && p.From == r.candidate && h.Token() == r.token:
		r.candidate = netip.AddrPort{}
		go c.moveTo(p.To.Addr(), p.From)
		return
	case now-r.challengedAt >= challengeEvery && c.engine.Plausible(h, body):
		if p.From != r.candidate {
			var random [8]byte
			_, _ = rand.Read(random[:]) // which never fails
			r.candidate, r.token = p.From, wire.Token(binary.BigEndian.Uint64(random[:]))
		}
		r.challengedAt = now
		_ = e.sendNow(p.To, p.From, wire.Challenge(c.peerID, r.token))
	}
	e.stray.Add(1)
}

// checkSource runs in each turn. A silence may mean that our own address has changed.
func (c *Conn) checkSource(now time.Duration) {
	if r := &c.roaming; now-r.checkedAt > sourceCheckEvery && c.engine.Silent() && c.engine.Extended() &&
		c.endpoint.local.Addr().IsUnspecified() {
		r.checkedAt = now
		go c.followSource(c.route.flow.Local, c.route.flow.Remote)
	}
}

// followSource sends from the address that the kernel would choose now. A
// connection that we accepted keeps the address that was dialled while it can.
func (c *Conn) followSource(local, peer netip.AddrPort) {
	socket := c.endpoint.holder().socket
	chosen, _, err := socket.Route(peer)
	if err != nil || chosen == local.Addr() {
		return
	}
	if c.greeting != nil {
		var keepAlive [wire.HeaderBytes]byte
		wire.Header{Lead: uint32(wire.KindKeepAlive), Dest: c.peerID}.Put(&keepAlive)
		err := socket.SendNow(local.Addr(), peer, keepAlive[:])
		if !errors.Is(err, syscall.ENETUNREACH) && !errors.Is(err, syscall.EINVAL) && !errors.Is(err, syscall.EADDRNOTAVAIL) {
			return
		}
	}
	c.moveTo(chosen, peer)
}

// moveTo changes the connection's two addresses.
func (c *Conn) moveTo(source netip.Addr, peer netip.AddrPort) {
	e := c.endpoint
	moved := false
	e.mu.Lock()
	if e.conns[c.id] == c { // and so the endpoint has its links
		if r, err := e.routeTo(source, peer, false); err == nil {
			e.leaveNATToKernel(&r)
			c.act(func(now time.Duration) {
				if moved = !c.retiring; moved {
					r.flow.DSCP = c.route.flow.DSCP
					c.route, r = r, c.route
					c.engine.Moved(now)
				}
			})
			r.release()
		}
	}
	if moved {
		e.forgetPeer(c)
		c.peer = bare(peer)
		e.byPeer[peerKey{c.peer, c.peerID}] = c
	}
	e.mu.Unlock()
	if moved {
		c.logger().Info("connection moved", "from", source, "to", peer)
	}
}
