package sim

import (
	"net/netip"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	policy "github.com/xdpudt/xdpudt/internal/udt/host"
)

// host is the state of a Host: one loop with one socket. It applies the same
// policy as a live loop.
type host struct {
	Host
	network *network
	address netip.AddrPort
	senders policy.Senders
	sources policy.Sources
	credits map[*host]*policy.Credit // by the host that is sent to

	socket      buffer.Ring[arrival] // what came during a pause
	socketBytes int
	timer       timer
	activeAt    time.Duration
}

type arrival struct {
	packet
	to     *endpoint
	hostAt time.Duration
}

// hostFor returns the host that spec stands for. A nil spec gets a new one.
func (n *network) hostFor(spec *Host) *host {
	if h := n.hosts[spec]; h != nil {
		return h
	}
	n.addresses = n.addresses.Next()
	h := &host{network: n, address: netip.AddrPortFrom(n.addresses, 0), credits: map[*host]*policy.Credit{}}
	h.timer = newTimer(h.readSocket)
	if spec != nil {
		h.Host, n.hosts[spec] = *spec, h
	}
	return h
}

func (h *host) creditFor(to *host) *policy.Credit {
	if h.credits[to] == nil && !h.withoutCredit {
		h.credits[to] = new(policy.Credit)
	}
	return h.credits[to]
}

func (h *host) quota() policy.Quota {
	q := policy.Quota{MinBurstPackets: h.senders.MinBurstPackets()}
	if h.withoutMinBurst {
		q.MinBurstPackets = 0
	}
	if h.BufferBytes > 0 {
		// As on a live link, half is left for what credit does not cover.
		q.ReceiveBytes = h.sources.Share(h.BufferBytes / 2)
	}
	return q
}

// runsAt returns when the host can next act on something that happens now. If that is now, it counts as active.
func (h *host) runsAt() time.Duration {
	now := h.network.now
	if h.Cycle == 0 {
		return now
	}
	sliceFrom := now - now%h.Cycle
	if now-sliceFrom >= h.Running || h.Poll > 0 && now-max(h.activeAt, sliceFrom) > h.Poll {
		return sliceFrom + h.Cycle
	}
	h.activeAt = now
	return now
}

// arrive takes a packet off the wire.
func (h *host) arrive(to *endpoint, p *packet) {
	n := h.network
	at := h.runsAt()
	switch {
	case at == n.now && h.socket.Len() == 0:
		to.receive(p, n.now)
		to.wake()
	case h.BufferBytes > 0 && h.socketBytes+int(p.pathBytes) > h.BufferBytes:
		if p.slot == 0 {
			to.flow.dropped++
		}
		n.spill.release(p)
	default:
		h.socket.Push(arrival{*p, to, n.now})
		h.socketBytes += int(p.pathBytes)
		n.advance(&h.timer, at)
	}
}

// readSocket comes before any Transmit, as in an iteration of a live loop.
func (h *host) readSocket() time.Duration {
	for n := h.network; h.socket.Len() > 0; h.socket.Pop() {
		a := h.socket.At(0)
		a.to.receive(&a.packet, a.hostAt)
		n.advance(&a.to.timer, n.now)
	}
	h.socketBytes = 0
	return never
}
