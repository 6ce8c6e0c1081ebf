package xdpudt

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/xdplink"
)

// route is how one connection's packets leave this host.
type route struct {
	flow *link.Flow
	mtu  int
	// fallback says why they go through the kernel although an interface was named.
	fallback string
}

func (r *route) bypasses() bool { return r.flow.Hop != nil }

func (r *route) release() {
	if r.bypasses() {
		r.flow.Hop.Release()
	}
}

// routeTo finds the way to a peer. An unspecified source leaves that to the
// kernel. If strict, a way that leaves the host by another device is an error.
func (e *Endpoint) routeTo(source netip.Addr, peer netip.AddrPort, strict bool) (route, error) {
	if !e.local.Addr().IsUnspecified() && e.local.Addr().Is4() != peer.Addr().Is4() ||
		e.local.Addr().IsUnspecified() && !e.takes(peer.Addr()) {
		return route{}, fmt.Errorf("%s cannot reach %s (bind an address of the peer's IP version)", e.local, peer.Addr())
	}
	chosen, mtu, err := e.socket.Route(peer)
	if err != nil {
		return route{}, err
	}
	if source.IsUnspecified() {
		source = chosen
	}
	local := netip.AddrPortFrom(source, e.local.Port())
	r := route{flow: &link.Flow{Local: local, Remote: peer}, mtu: mtu, fallback: e.fallback}
	if e.device == nil {
		return r, nil
	}
	flow, mtu, err := e.device.NewFlow(local, peer)
	if err == nil {
		return route{flow: flow, mtu: mtu}, nil
	}
	if strict && !errors.Is(err, xdplink.ErrLocalPeer) {
		return route{}, err
	}
	r.fallback = err.Error()
	return r, nil
}
