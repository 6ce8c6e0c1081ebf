package route

import (
	"encoding/binary"
	"net/netip"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// statusTranslated is IPS_SRC_NAT and IPS_DST_NAT of a tracked connection's status.
const statusTranslated = 1<<4 | 1<<5

// Translated reports whether this host's NAT rewrites the packets that local
// sends to remote. The kernel knows only once it has carried one, either way.
func (t *Table) Translated(local, remote netip.AddrPort) bool {
	// Asking a kernel that tracks no connections would make it load the modules for that.
	if unix.Access("/proc/sys/net/netfilter/nf_conntrack_count", unix.F_OK) != nil {
		return false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	select {
	case <-t.closed:
		return false
	default:
		return t.kernel.raw[unix.NETLINK_NETFILTER] != nil && t.kernel.trackedStatus(local, remote)&statusTranslated != 0
	}
}

// trackedStatus is zero for a flow that is not tracked. The kernel finds a
// connection by the tuple of either direction.
func (k kernel) trackedStatus(from, to netip.AddrPort) uint32 {
	family, fromAttr, toAttr := uint8(unix.AF_INET6), nl.CTA_IP_V6_SRC, nl.CTA_IP_V6_DST
	if to.Addr().Is4() {
		family, fromAttr, toAttr = unix.AF_INET, nl.CTA_IP_V4_SRC, nl.CTA_IP_V4_DST
	}
	tuple := nl.NewRtAttr(unix.NLA_F_NESTED|nl.CTA_TUPLE_ORIG, nil)
	ip := tuple.AddRtAttr(unix.NLA_F_NESTED|nl.CTA_TUPLE_IP, nil)
	ip.AddRtAttr(fromAttr, from.Addr().AsSlice())
	ip.AddRtAttr(toAttr, to.Addr().AsSlice())
	udp := tuple.AddRtAttr(unix.NLA_F_NESTED|nl.CTA_TUPLE_PROTO, nil)
	udp.AddRtAttr(nl.CTA_PROTO_NUM, []byte{unix.IPPROTO_UDP})
	udp.AddRtAttr(nl.CTA_PROTO_SRC_PORT, nl.BEUint16Attr(from.Port()))
	udp.AddRtAttr(nl.CTA_PROTO_DST_PORT, nl.BEUint16Attr(to.Port()))

	// Some kernels flag the one reply as multipart, so the acknowledgement ends the wait.
	req := nl.NewNetlinkRequest(unix.NFNL_SUBSYS_CTNETLINK<<8|nl.IPCTNL_MSG_CT_GET, unix.NLM_F_ACK)
	req.Sockets = k.raw
	req.AddData(&nl.Nfgenmsg{NfgenFamily: family, Version: nl.NFNETLINK_V0})
	req.AddData(tuple)
	replies, err := req.Execute(unix.NETLINK_NETFILTER, 0)
	if err != nil || len(replies) == 0 {
		return 0
	}
	attrs, err := nl.ParseRouteAttrAsMap(replies[0][nl.SizeofNfgenmsg:])
	if status := attrs[nl.CTA_STATUS].Value; err == nil && len(status) == 4 {
		return binary.BigEndian.Uint32(status)
	}
	return 0
}
