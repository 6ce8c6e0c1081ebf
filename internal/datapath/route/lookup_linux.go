package route

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strconv"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Why a destination cannot be reached through the table's interface.
var (
	ErrLocal          = errors.New("the peer is on this host")
	ErrOtherInterface = errors.New("the route leaves by another interface")
)

// Route is the kernel's choice for one destination.
type Route struct {
	Source, NextHop netip.Addr
	// MTU is the interface's, or less if the route or the path has a lower one.
	MTU int
}

// lookup finds the route from source, which may be unspecified, to dest.
func (k kernel) lookup(source, dest netip.Addr) (Route, error) {
	var options netlink.RouteGetOptions
	if source.IsValid() && !source.IsUnspecified() {
		if source.Is4() != dest.Is4() {
			return Route{}, fmt.Errorf("%v and %v are of different IP versions", source, dest)
		}
		options.SrcAddr = source.AsSlice()
	}
	if dest.Is6() && dest.IsLinkLocalUnicast() {
		var err error
		if options.OifIndex, err = k.zoneIndex(dest.Zone()); err != nil {
			return Route{}, err
		}
	}
	found, err := k.RouteGetWithOptions(dest.AsSlice(), &options)
	if err == nil && len(found) == 0 {
		err = unix.ENETUNREACH
	}
	if err != nil {
		return Route{}, fmt.Errorf("find a route to %v: %w", dest, err)
	}
	r := found[0]
	switch {
	case r.Type == unix.RTN_LOCAL:
		return Route{}, ErrLocal
	case r.Type != unix.RTN_UNICAST:
		return Route{}, fmt.Errorf("%v is not the address of a single host", dest)
	case r.LinkIndex != k.index:
		return Route{}, fmt.Errorf("%w, %s", ErrOtherInterface, k.nameOf(r.LinkIndex))
	}
	gateway := addrOf(r.Gw)
	if via, ok := r.Via.(*netlink.Via); ok { // an IPv6 gateway of an IPv4 route
		gateway = addrOf(via.Addr)
	}
	route := Route{
		Source:  cmp.Or(addrOf(options.SrcAddr), addrOf(r.Src)),
		NextHop: cmp.Or(gateway, dest.WithZone("")),
		MTU:     r.MTU,
	}
	if !route.Source.IsValid() {
		return Route{}, fmt.Errorf("find a route to %v: %w (the interface has no usable address)", dest, unix.EADDRNOTAVAIL)
	}
	return route, nil
}

func (k kernel) zoneIndex(zone string) (int, error) {
	if zone == "" {
		return k.index, nil
	}
	dev, err := k.LinkByName(zone)
	if err == nil {
		return dev.Attrs().Index, nil
	}
	if index, notNumber := strconv.Atoi(zone); notNumber == nil {
		return index, nil
	}
	return 0, fmt.Errorf("find the interface of zone %q: %w", zone, err)
}

func (k kernel) nameOf(index int) string {
	if dev, err := k.LinkByIndex(index); err == nil {
		return dev.Attrs().Name
	}
	return "number " + strconv.Itoa(index)
}
