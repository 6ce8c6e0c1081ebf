package transport

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/xdplink"
)

// assumedMTU stands in for that of a route which could not be looked up.
const assumedMTU = 1500

// route is how one connection's packets leave this host.
type route struct {
	flow *link.Flow
	mtu  int
	// fallback says why they go through the kernel for good, although an
	// interface was named.
	fallback error
}

// bypasses reports whether they take AF_XDP now, which changes with the host's routes.
func (r *route) bypasses() bool {
	bypasses, _ := r.state()
	return bypasses
}

// state says that too and, if they do not although an interface was named, why.
func (r *route) state() (bypasses bool, reason error) {
	if r.flow.Hop == nil || r.fallback != nil {
		return false, r.fallback
	}
	reason = r.flow.Hop.Detour()
	return reason == nil, reason
}

func (e *Endpoint) destinationOf(r *route) destination {
	return destination{e.namespace, r.flow.Local.Addr(), r.flow.Remote}
}

func (r *route) release() {
	if r.flow.Hop != nil {
		r.flow.Hop.Release()
	}
}

// routeTo finds the way to a peer. An unspecified source leaves that to the
// kernel. If strict, a way that leaves the host by another device is an error.
func (e *Endpoint) routeTo(source netip.Addr, peer netip.AddrPort, strict bool) (route, error) {
	if !e.hasVersionOf(peer.Addr()) {
		return route{}, fmt.Errorf("%s cannot reach %s (bind an address of the peer's IP version)", e.local, peer.Addr())
	}
	peer, err := zoned(peer, cmp.Or(source.Zone(), e.cfg.Interface))
	if err != nil {
		return route{}, err
	}
	r := route{flow: &link.Flow{Local: netip.AddrPortFrom(source, e.local.Port()), Remote: peer, DSCP: uint8(e.cfg.DSCP)}, fallback: e.fallback}
	if e.device != nil {
		flow, mtu, err := e.device.NewFlow(*r.flow)
		if err == nil {
			return route{flow: flow, mtu: mtu}, nil
		}
		if strict && !errors.Is(err, xdplink.ErrLocalPeer) {
			return route{}, err
		}
		r.fallback = err
	}
	chosen, mtu, err := e.socket.RouteFrom(source, peer)
	switch {
	case err == nil:
		r.flow.Local, r.mtu = netip.AddrPortFrom(chosen, e.local.Port()), mtu
	case strict || source.IsUnspecified():
		return route{}, err
	default:
		// The look-up is not made from our port, by which a rule may choose the route.
		r.mtu = assumedMTU
	}
	return r, nil
}

// leaveNATToKernel is for a route whose handshake is complete. The kernel has
// sent our part of that, and so knows by now whether it translates the flow.
func (e *Endpoint) leaveNATToKernel(r *route) {
	if r.bypasses() && e.device.Translated(r.flow) {
		r.fallback = errors.New("this host's NAT rewrites the connection's addresses or ports, which only the kernel does")
	}
}
