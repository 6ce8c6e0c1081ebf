package transport

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
)

// resolve turns host:port into addresses, IPv4 first. An empty host gives the
// unspecified address. udp is Config.Network.
func resolve(ctx context.Context, udp, address string) ([]netip.AddrPort, error) {
	host, service, err := net.SplitHostPort(address)
	if err != nil {
		return nil, fmt.Errorf("%w (write HOST:PORT, or [IPV6]:PORT)", err)
	}
	port, err := net.DefaultResolver.LookupPort(ctx, "udp", service)
	if err != nil {
		return nil, fmt.Errorf("%w (a port is a number up to 65535)", err)
	}
	ips, err := lookup(ctx, "ip"+strings.TrimPrefix(udp, "udp"), host)
	if err != nil {
		return nil, err
	}
	addrs := make([]netip.AddrPort, len(ips))
	for i, ip := range ips {
		addrs[i] = netip.AddrPortFrom(ip.Unmap(), uint16(port))
	}
	slices.SortStableFunc(addrs, func(a, b netip.AddrPort) int { return a.Addr().BitLen() - b.Addr().BitLen() })
	return slices.Compact(addrs), nil
}

func lookup(ctx context.Context, family, host string) ([]netip.Addr, error) {
	if host == "" && family == "ip4" {
		return []netip.Addr{netip.IPv4Unspecified()}, nil
	}
	if host == "" {
		return []netip.Addr{netip.IPv6Unspecified()}, nil
	}
	ip, err := netip.ParseAddr(host)
	if err != nil {
		return net.DefaultResolver.LookupNetIP(ctx, family, host)
	}
	if is4 := ip.Unmap().Is4(); family == "ip4" && !is4 || family == "ip6" && is4 {
		return nil, fmt.Errorf("%s is not of the IP version asked for", host)
	}
	return []netip.Addr{ip}, nil
}

// resolvePeer is resolve for an address to dial, where an unspecified host
// means this one, as in package net.
func resolvePeer(ctx context.Context, udp, address string) ([]netip.AddrPort, error) {
	addrs, err := resolve(ctx, udp, address)
	for i, a := range addrs {
		switch {
		case a.Port() == 0:
			return nil, fmt.Errorf("cannot dial port 0 of %q (give the listener's port)", address)
		case a.Addr().IsMulticast():
			return nil, fmt.Errorf("cannot dial the multicast address %s", a.Addr())
		case a.Addr().IsUnspecified() && udp == "udp6":
			addrs[i] = netip.AddrPortFrom(netip.IPv6Loopback(), a.Port())
		case a.Addr().IsUnspecified():
			addrs[i] = netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), a.Port())
		}
	}
	return addrs, err
}

// zoned gives a link-local IPv6 address a zone, unless it has one.
func zoned(a netip.AddrPort, zone string) (netip.AddrPort, error) {
	ip := a.Addr()
	switch {
	case !ip.Is6() || !ip.IsLinkLocalUnicast() || ip.Zone() != "":
		return a, nil
	case zone == "":
		return a, fmt.Errorf("%s is link-local and names no interface (add a zone, as in %[1]s%%eth0)", ip)
	}
	return netip.AddrPortFrom(ip.WithZone(zone), a.Port()), nil
}

// bare drops a zone, which has more than one spelling.
func bare(a netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(a.Addr().WithZone(""), a.Port())
}
