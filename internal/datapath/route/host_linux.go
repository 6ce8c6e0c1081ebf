package route

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Host is what decides which packets on the interface are for this host.
type Host struct {
	MAC [6]byte
	MTU int
	// Addresses are those of all interfaces that a peer on this one can reach,
	// except its VLANs.
	Addresses []netip.Addr
	// HasVLANs is set if the interface also carries tagged packets for other devices.
	HasVLANs bool
}

// kernel asks the kernel of one network namespace, from any goroutine.
type kernel struct {
	*netlink.Handle
	raw   map[int]*nl.SocketHandle // for the requests that Handle lacks
	index int
}

func openKernel(index int) (kernel, error) {
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return kernel{}, err
	}
	socket, err := nl.Subscribe(unix.NETLINK_ROUTE)
	if err != nil {
		handle.Close()
		return kernel{}, err
	}
	raw := map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: {Socket: socket}}
	if socket, err := nl.Subscribe(unix.NETLINK_NETFILTER); err == nil { // else the kernel has no NAT to ask about
		raw[unix.NETLINK_NETFILTER] = &nl.SocketHandle{Socket: socket}
	}
	return kernel{handle, raw, index}, nil
}

func (k kernel) close() {
	k.Close()
	for _, socket := range k.raw {
		socket.Close()
	}
}

var errRemoved = errors.New("the interface was removed")

func (k kernel) host() (Host, error) {
	dev, err := k.LinkByIndex(k.index)
	if _, missing := errors.AsType[netlink.LinkNotFoundError](err); missing {
		return Host{}, errRemoved
	} else if err != nil {
		return Host{}, fmt.Errorf("read the interface: %w", err)
	}
	host := Host{MTU: dev.Attrs().MTU}
	copy(host.MAC[:], dev.Attrs().HardwareAddr)

	// An interrupted dump will do: the change behind it is announced as well.
	links, err := k.LinkList()
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return Host{}, fmt.Errorf("list interfaces: %w", err)
	}
	vlans := map[int]bool{}
	for _, l := range links {
		if a := l.Attrs(); l.Type() == "vlan" && a.ParentIndex == k.index && a.NetNsID < 0 {
			vlans[a.Index], host.HasVLANs = true, true
		}
	}
	addrs, err := k.AddrList(nil, netlink.FAMILY_ALL)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return Host{}, fmt.Errorf("list addresses: %w", err)
	}
	for _, a := range addrs {
		unusable := a.Flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED) != 0
		elsewhere := a.Scope == unix.RT_SCOPE_LINK && a.LinkIndex != k.index || vlans[a.LinkIndex]
		if addr := addrOf(a.IP); !unusable && !elsewhere && a.Scope != unix.RT_SCOPE_HOST && !addr.IsLoopback() {
			host.Addresses = append(host.Addresses, addr)
		}
	}
	return host, nil
}

func addrOf(ip []byte) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr.Unmap()
}
