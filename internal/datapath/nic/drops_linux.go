package nic

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
)

// OpenToward opens the interface by which the calling thread's namespace routes
// packets between two addresses.
func OpenToward(from, to netip.Addr) (*Device, error) {
	if to.Zone() != "" {
		return Open(to.Zone())
	}
	routes, err := netlink.RouteGetWithOptions(to.AsSlice(), &netlink.RouteGetOptions{SrcAddr: from.AsSlice()})
	if err == nil && len(routes) == 0 {
		err = errors.New("there is none")
	}
	if err != nil {
		return nil, fmt.Errorf("find the route to %s: %w", to, err)
	}
	l, err := netlink.LinkByIndex(routes[0].LinkIndex)
	if err != nil {
		return nil, fmt.Errorf("find the interface towards %s: %w", to, err)
	}
	return Open(l.Attrs().Name)
}

// Index returns the interface's number.
func (d *Device) Index() int { return d.index }

// Drops reads the counters that `ip -s -s link` shows.
func (d *Device) Drops() (Drops, error) {
	l, err := d.links.LinkByIndex(d.index)
	if err != nil {
		return Drops{}, d.explain("read the counters", err)
	}
	s := l.Attrs().Statistics
	if s == nil {
		return Drops{}, fmt.Errorf("%s has no counters", d.label)
	}
	// Some drivers put one overflow in both of its counters.
	return Drops{RxMissed: s.RxMissedErrors + max(s.RxFifoErrors, s.RxOverErrors), RxDropped: s.RxDropped, TxDropped: s.TxDropped}, nil
}
