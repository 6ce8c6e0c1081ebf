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
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.translation(local, remote) != nil
}

// Untangle reports whether NAT rewrites a flow through our interface of which the
// kernel saw our packet first. If the flow has no path, that packet was an answer to
// one that bypassed the kernel, and the kernel is made to forget its mistake.
func (t *Table) Untangle(local, remote netip.AddrPort) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	entry := t.translation(local, remote)
	first := find(entry, nl.CTA_TUPLE_ORIG, nl.CTA_TUPLE_IP)
	if source := local.Addr().WithZone(""); addrOf(find(first, nl.CTA_IP_V4_SRC)) != source && addrOf(find(first, nl.CTA_IP_V6_SRC)) != source {
		return false
	}
	if _, err := t.kernel.lookup(Flow{Local: local, Remote: remote}); err != nil {
		return false
	}
	for f := range t.paths {
		if f.Remote == remote && f.Local.Port() == local.Port() {
			return true
		}
	}
	t.kernel.tracking(nl.IPCTNL_MSG_CT_DELETE, local, remote)
	return true
}

// translation returns the attributes of a tracked flow that NAT rewrites, or nil.
// The caller holds mu.
func (t *Table) translation(local, remote netip.AddrPort) []byte {
	select {
	case <-t.closed:
		return nil
	default:
	}
	entry := t.kernel.tracking(nl.IPCTNL_MSG_CT_GET, local, remote)
	if status := find(entry, nl.CTA_STATUS); len(status) != 4 || binary.BigEndian.Uint32(status)&statusTranslated == 0 {
		return nil
	}
	return entry
}

// tracking applies a command to a tracked connection, which the kernel finds by the
// tuple of either direction. It returns the reply's attributes, if there are any.
func (k kernel) tracking(command int, from, to netip.AddrPort) []byte {
	// Asking a kernel that tracks no connections would make it load the modules for that.
	if k.raw[unix.NETLINK_NETFILTER] == nil || unix.Access("/proc/sys/net/netfilter/nf_conntrack_count", unix.F_OK) != nil {
		return nil
	}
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
	req := nl.NewNetlinkRequest(unix.NFNL_SUBSYS_CTNETLINK<<8|command, unix.NLM_F_ACK)
	req.Sockets = k.raw
	req.AddData(&nl.Nfgenmsg{NfgenFamily: family, Version: nl.NFNETLINK_V0})
	req.AddData(tuple)
	replies, err := req.Execute(unix.NETLINK_NETFILTER, 0)
	if err != nil || len(replies) == 0 {
		return nil
	}
	return replies[0][nl.SizeofNfgenmsg:]
}

// find returns the value at a path of nested attributes, or nil.
func find(value []byte, path ...uint16) []byte {
	for _, kind := range path {
		attrs, _ := nl.ParseRouteAttrAsMap(value) // what cannot be parsed has none
		attr, found := attrs[kind]
		if !found {
			attr = attrs[kind|unix.NLA_F_NESTED]
		}
		value = attr.Value
	}
	return value
}
