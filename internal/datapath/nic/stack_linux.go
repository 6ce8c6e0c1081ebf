package nic

import (
	"errors"
	"slices"

	"github.com/vishvananda/netlink"
)

// Stack finds the devices below and above this one.
func (d *Device) Stack() (s Stack, err error) {
	err = d.named(func(string) error {
		links, err := d.links.LinkList()
		if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
			return err
		}
		if i := slices.IndexFunc(links, func(l netlink.Link) bool { return l.Attrs().Index == d.index }); i >= 0 {
			s.Lower = reach(links, links[i], restsOn)
			s.Upper = reach(links, links[i], func(a, b netlink.Link) bool { return restsOn(b, a) })
		}
		return nil
	})
	return s, d.explain("list the neighbours in the stack", err)
}

// restsOn reports whether lower carries upper's packets. A veth names its peer
// where other devices name their parent.
func restsOn(upper, lower netlink.Link) bool {
	u, l := upper.Attrs(), lower.Attrs()
	child := slices.Contains([]string{"vlan", "macvlan", "macvtap", "ipvlan", "macsec"}, upper.Type())
	return l.MasterIndex == u.Index || child && u.ParentIndex == l.Index && u.NetNsID < 0
}

// reach follows a relation, which the kernel keeps free of loops, to its end.
func reach(links []netlink.Link, from netlink.Link, related func(a, b netlink.Link) bool) (found []Info) {
	for _, l := range links {
		if related(from, l) {
			found = append(append(found, linkInfo(l)), reach(links, l, related)...)
		}
	}
	return found
}
