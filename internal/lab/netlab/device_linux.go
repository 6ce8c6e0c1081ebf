package netlab

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// The functions of this file act on the namespace of the calling thread.

func addVeth(name, peer string, peerSpace *namespace, opt Options) error {
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.MTU = name, opt.MTU
	attrs.NumRxQueues, attrs.NumTxQueues = opt.Queues, opt.Queues
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerNamespace = peer, netlink.NsFd(peerSpace.file.Fd())
	return netlink.LinkAdd(veth)
}

func hasIPv6() bool {
	off, err := os.ReadFile("/proc/sys/net/ipv6/conf/default/disable_ipv6")
	return err == nil && string(off) == "0\n"
}

func addAddress(l netlink.Link, p netip.Prefix) error {
	addr := &netlink.Addr{IPNet: &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}}
	if p.Addr().Is6() {
		addr.Flags = unix.IFA_F_NODAD
	}
	if err := netlink.AddrReplace(l, addr); err != nil {
		return err
	}
	// Even without duplicate detection, IPv6 finishes the job in the background.
	for deadline := time.Now().Add(10 * time.Second); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		if routes, err := netlink.RouteGet(addr.IP); err == nil && len(routes) > 0 && routes[0].Type == unix.RTN_LOCAL {
			return nil
		}
	}
	return fmt.Errorf("%s did not become usable", p)
}

func configureFamily(l netlink.Link, p netip.Prefix, gateway *Host) error {
	if err := addAddress(l, p); err != nil || gateway == nil {
		return err
	}
	via := gateway.IPv4
	if p.Addr().Is6() {
		via = gateway.IPv6
	}
	return netlink.RouteReplace(&netlink.Route{LinkIndex: l.Attrs().Index, Gw: via.AsSlice()})
}

func addTokenBucket(l netlink.Link, bytesPerSecond float64, burstBytes int, queue time.Duration) error {
	// The kernel takes the burst as a time and rounds it down, and a frame
	// larger than the result never passes.
	const slack = 2
	burst := float64(max(burstBytes, l.Attrs().MTU+ethernetBytes) + slack)
	return netlink.QdiscReplace(&netlink.Tbf{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: l.Attrs().Index, Handle: netlink.MakeHandle(1, 0), Parent: netlink.HANDLE_ROOT},
		Rate:       uint64(bytesPerSecond),
		Buffer:     uint32(math.Ceil(burst / bytesPerSecond * 1e6 * netlink.TickInUsec())),
		Limit:      uint32(burst + bytesPerSecond*queue.Seconds()),
	})
}

func setFeatures(dev string, on bool, names []string) error {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	known, err := tool.FeatureNames(dev)
	if err != nil {
		return err
	}
	change := make(map[string]bool)
	for _, name := range names {
		if _, ok := known[name]; ok {
			change[name] = on
		}
	}
	return tool.Change(dev, change)
}

func bridge(ports []*Host) error {
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.Flags = "bridge", net.FlagUp
	br := &netlink.Bridge{LinkAttrs: attrs, MulticastSnooping: new(false)}
	if err := ports[0].Do(func() error { return netlink.LinkAdd(br) }); err != nil {
		return fmt.Errorf("make a bridge: %w", err)
	}
	var errs []error
	for _, port := range ports {
		errs = append(errs, port.change("bridge", func(l netlink.Link) error { return netlink.LinkSetMaster(l, br) }))
	}
	return errors.Join(errs...)
}
