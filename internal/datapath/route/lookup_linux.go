package route

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"strconv"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Why a destination cannot be reached through the table's interface.
var (
	ErrLocal          = errors.New("the peer is on this host")
	ErrOtherInterface = errors.New("the route leaves by another interface")
	errEncapsulated   = errors.New("the route encapsulates its packets, which only the kernel does")
)

// Flow is all that a routing rule can ask of a UDP packet, but for a firewall's mark.
type Flow struct {
	// Local's address may be unspecified.
	Local, Remote netip.AddrPort
	DSCP          uint8
}

// Route is the kernel's choice for one flow.
type Route struct {
	Source, NextHop netip.Addr
	// MTU is the interface's, or less if the route or the path has a lower one.
	MTU int
}

// answer is what matters of the kernel's struct rtmsg and its attributes.
type answer struct {
	Route
	kind         uint8
	ifindex      int
	encapsulated bool
}

// lookup finds the route of a flow, if it leaves by our interface.
func (k kernel) lookup(f Flow) (Route, error) {
	source, dest := f.Local.Addr(), f.Remote.Addr()
	if !source.IsValid() || source.IsUnspecified() {
		// Packets are routed with the source that this gives, which a rule may match.
		first, err := k.ask(netip.Addr{}, f)
		if err != nil {
			return Route{}, err
		}
		source = first.Source
	} else if source.Is4() != dest.Is4() {
		return Route{}, fmt.Errorf("%v and %v are of different IP versions", source, dest)
	}
	found, err := k.ask(source, f)
	switch {
	case err != nil:
		return Route{}, err
	case found.kind == unix.RTN_LOCAL:
		return Route{}, ErrLocal
	case found.kind != unix.RTN_UNICAST:
		return Route{}, fmt.Errorf("%v is not the address of a single host", dest)
	case found.ifindex != k.index:
		return Route{}, fmt.Errorf("%w, %s", ErrOtherInterface, k.nameOf(found.ifindex))
	case found.encapsulated:
		return Route{}, errEncapsulated
	case !source.IsValid():
		return Route{}, fmt.Errorf("find a route to %v: %w (the interface has no usable address)", dest, unix.EADDRNOTAVAIL)
	}
	return Route{Source: source.WithZone(""), NextHop: cmp.Or(found.NextHop, dest.WithZone("")), MTU: found.MTU}, nil
}

// ask makes the request itself, since the netlink package cannot name ports or a class.
func (k kernel) ask(source netip.Addr, f Flow) (answer, error) {
	dest := f.Remote.Addr()
	head := &nl.RtMsg{RtMsg: unix.RtMsg{
		Family: uint8(nl.GetIPFamily(dest.AsSlice())), Dst_len: uint8(dest.BitLen()), Src_len: uint8(source.BitLen()), Tos: f.DSCP << 2,
	}}
	req := nl.NewNetlinkRequest(unix.RTM_GETROUTE, 0)
	req.Sockets = k.raw
	req.AddData(head)
	req.AddData(nl.NewRtAttr(unix.RTA_DST, dest.AsSlice()))
	req.AddData(nl.NewRtAttr(unix.RTA_IP_PROTO, []byte{unix.IPPROTO_UDP}))
	req.AddData(nl.NewRtAttr(unix.RTA_SPORT, nl.BEUint16Attr(f.Local.Port())))
	req.AddData(nl.NewRtAttr(unix.RTA_DPORT, nl.BEUint16Attr(f.Remote.Port())))
	if source.IsValid() {
		req.AddData(nl.NewRtAttr(unix.RTA_SRC, source.AsSlice()))
	}
	if dest.Is6() && dest.IsLinkLocalUnicast() {
		index, err := k.zoneIndex(dest.Zone())
		if err != nil {
			return answer{}, err
		}
		req.AddData(nl.NewRtAttr(unix.RTA_OIF, nl.Uint32Attr(uint32(index))))
	}
	replies, err := req.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE)
	if err == nil && len(replies) == 0 {
		err = unix.ENETUNREACH
	}
	if err != nil {
		return answer{}, fmt.Errorf("find a route to %v: %w", dest, err)
	}
	return parseAnswer(replies[0])
}

func parseAnswer(message []byte) (answer, error) {
	attrs, err := nl.ParseRouteAttrAsMap(message[unix.SizeofRtMsg:])
	if err != nil {
		return answer{}, err
	}
	metrics, err := nl.ParseRouteAttrAsMap(attrs[unix.RTA_METRICS].Value)
	a := answer{
		Route: Route{
			Source: addrOf(attrs[unix.RTA_PREFSRC].Value), NextHop: addrOf(attrs[unix.RTA_GATEWAY].Value),
			MTU: number(metrics[unix.RTAX_MTU].Value),
		},
		kind: nl.DeserializeRtMsg(message).Type, ifindex: number(attrs[unix.RTA_OIF].Value),
		encapsulated: attrs[unix.RTA_ENCAP_TYPE].Value != nil,
	}
	const familyBytes = 2
	if via := attrs[unix.RTA_VIA].Value; len(via) > familyBytes { // an IPv6 gateway of an IPv4 route
		a.NextHop = addrOf(via[familyBytes:])
	}
	return a, err
}

// number reads an attribute of 32 bits, and gives zero for one that is absent.
func number(value []byte) int {
	if len(value) != 4 {
		return 0
	}
	return int(binary.NativeEndian.Uint32(value))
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
