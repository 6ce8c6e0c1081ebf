package transport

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
	// These space a connection's path challenges, and the checks of its own address.
	challengeEvery   = 20 * time.Millisecond
	sourceCheckEvery = 500 * time.Millisecond
)

// migration lets a connection between xdpudt ends outlive either's address. It
// is under the connection's lock.
type migration struct {
	// candidate is the address that has been asked to return token.
	candidate               netip.AddrPort
	token                   wire.Token
	challengedAt, checkedAt time.Duration
}

// onNewPath takes a packet with our socket ID from another address than the
// peer's. Nothing from there is believed, and nothing but challenges goes there,
// until one is answered.
func (c *Conn) onNewPath(now time.Duration, p *link.Packet) {
	e, m := c.endpoint, &c.migration
	h, body, _ := wire.Parse(p.Data)
	switch {
	case !e.cfg.allows(p.From.Addr()):
	case h.Lead == uint32(wire.KindResponse) && p.From == m.candidate && h.Token() == m.token:
		m.candidate = netip.AddrPort{}
		go c.migrate(p.To.Addr(), p.From)
		return
	case now-m.challengedAt >= challengeEvery && c.engine.Plausible(h, body):
		if p.From != m.candidate {
			var random [8]byte
			_, _ = rand.Read(random[:]) // which never fails
			m.candidate, m.token = p.From, wire.Token(binary.BigEndian.Uint64(random[:]))
		}
		m.challengedAt = now
		_ = e.sendNow(p.To, p.From, wire.Challenge(c.peerID, m.token))
	}
	e.stray.Add(1)
}

// checkSource follows a silence, which may mean that our own address has changed.
func (c *Conn) checkSource(now time.Duration) {
	m := &c.migration
	if now-m.checkedAt > sourceCheckEvery && c.engine.Extended() && c.endpoint.local.Addr().IsUnspecified() {
		m.checkedAt = now
		go c.followSource()
	}
}

// followSource sends from the address that the kernel would choose now. A
// connection that we accepted keeps the address that was dialled while it can.
func (c *Conn) followSource() {
	path := c.addrs.Load()
	chosen, _, err := c.endpoint.holder().socket.Route(path.remote)
	if err != nil || chosen == path.local.Addr() {
		return
	}
	if c.response != nil {
		err := c.sendKeepAlive()
		if !errors.Is(err, syscall.ENETUNREACH) && !errors.Is(err, syscall.EINVAL) && !errors.Is(err, syscall.EADDRNOTAVAIL) {
			return
		}
	}
	c.migrate(chosen, path.remote)
}

// migrate changes the connection's two addresses.
func (c *Conn) migrate(source netip.Addr, peer netip.AddrPort) {
	if c.endpoint.reroute(c, source, peer) {
		c.logger().Info("connection moved", "from", source, "to", peer)
	}
}

func (e *Endpoint) reroute(c *Conn, source netip.Addr, peer netip.AddrPort) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if _, open := e.conns[c]; !open { // the endpoint may have let go of its links
		return false
	}
	r, err := e.routeTo(source, peer, false)
	if err != nil {
		return false
	}
	e.leaveNATToKernel(&r)
	e.forgetPeer(c)
	c.addrs.Store(&addrPair{r.flow.Local, r.flow.Remote})
	e.byPeer[c.peerKey()] = c
	c.updateLater(func(now time.Duration) {
		if !c.ending.retiring {
			r.flow.DSCP = c.route.flow.DSCP
			c.route, r = r, c.route
			c.engine.Moved(now)
		}
		go r.release()
	})
	return true
}
