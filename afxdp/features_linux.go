package afxdp

import (
	"encoding/binary"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// From the kernel's generic netlink family "netdev".
const (
	netdevGet         = 1
	netdevIfindex     = 1
	netdevXSKFeatures = 6
	xskTxChecksum     = 1 << 1
)

// declaresChecksum reports whether the driver says that it finishes checksums
// for AF_XDP. One that does not would ignore the request and send them wrong.
// It is a variable because no test machine has such a driver.
var declaresChecksum = func(ifindex int) bool {
	features, ok := xskFeatures(ifindex)
	return ok && features&xskTxChecksum != 0
}

// xskFeatures returns a driver's AF_XDP offloads, which Linux 6.8 can tell.
func xskFeatures(ifindex int) (features uint64, ok bool) {
	family, err := netlink.GenlFamilyGet("netdev")
	if err != nil {
		return 0, false
	}
	req := nl.NewNetlinkRequest(int(family.ID), 0)
	req.AddRawData([]byte{netdevGet, byte(family.Version), 0, 0})
	req.AddRawData(nl.NewRtAttr(netdevIfindex, nl.Uint32Attr(uint32(ifindex))).Serialize())
	replies, err := req.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil || len(replies) != 1 || len(replies[0]) < nl.SizeofGenlmsg {
		return 0, false
	}
	attrs, err := nl.ParseRouteAttrAsMap(replies[0][nl.SizeofGenlmsg:])
	if value := attrs[netdevXSKFeatures].Value; err == nil && len(value) == 8 {
		return binary.NativeEndian.Uint64(value), true
	}
	return 0, false
}
