package netlab

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
)

// SetUp brings the interface up or takes it down. When SetUp(true) returns,
// the addresses and routes are back and packets flow.
func (h *Host) SetUp(up bool) error {
	if !up {
		return h.change("take down", netlink.LinkSetDown)
	}
	if err := h.change("bring up", netlink.LinkSetUp); err != nil {
		return err
	}
	peer, err := h.peer.attrs()
	if err != nil || peer.Flags&net.FlagUp == 0 {
		return err
	}
	return errors.Join(h.configure(), h.peer.configure())
}

// MAC returns the interface's Ethernet address.
func (h *Host) MAC() (net.HardwareAddr, error) {
	attrs, err := h.attrs()
	return attrs.HardwareAddr, err
}

// Packets returns the interface's own counts of what it has sent and received.
func (h *Host) Packets() (sent, received uint64, err error) {
	attrs, err := h.attrs()
	if err != nil {
		return 0, 0, err
	}
	return attrs.Statistics.TxPackets, attrs.Statistics.RxPackets, nil
}

// SetMAC changes the interface's Ethernet address, and tells no neighbour.
func (h *Host) SetMAC(mac net.HardwareAddr) error {
	return h.change("set the address of", func(l netlink.Link) error { return netlink.LinkSetHardwareAddr(l, mac) })
}

// SetMTU changes the MTU of this end of the veth pair.
func (h *Host) SetMTU(mtu int) error {
	return h.change("set the MTU of", func(l netlink.Link) error { return netlink.LinkSetMTU(l, mtu) })
}

// Remove deletes the interface, and with it the other end of its veth pair.
func (h *Host) Remove() error { return h.change("remove", netlink.LinkDel) }

// AddAddress gives the interface one more address, usable at once.
func (h *Host) AddAddress(p netip.Prefix) error {
	return h.change("add "+p.String()+" to", func(l netlink.Link) error { return addAddress(l, p) })
}

// Shape limits what leaves by this interface with a token bucket (tbf), which
// counts Ethernet frames. AF_XDP senders bypass their own interface's queue,
// so shape a port of the middle: Lab.ToB for traffic towards B. Zero
// burstBytes selects one full frame, which spaces packets as a link would.
func (h *Host) Shape(bitsPerSecond float64, burstBytes int, queue time.Duration) error {
	if !(bitsPerSecond >= 8) {
		return fmt.Errorf("shape %s: the rate must be at least 8 bit/s", h.Dev)
	}
	return h.change("shape", func(l netlink.Link) error { return addTokenBucket(l, bitsPerSecond/8, burstBytes, queue) })
}

// DropAtRandom loses a share, 0 to 1, of the frames that arrive at this
// interface, until stop is closed. Unlike the emulated wire it leaves the
// offloads alone. It is an XDP program, so the interface can have no other.
func (h *Host) DropAtRandom(share float64) (stop io.Closer, err error) {
	if !(share >= 0 && share <= 1) {
		return nil, fmt.Errorf("cannot lose %g%% of the frames", 100*share)
	}
	err = h.change("lose frames at", func(l netlink.Link) (err error) {
		stop, err = dropAtRandom(l.Attrs().Index, share)
		return err
	})
	return stop, err
}

// SetOffloads turns transmit checksumming and segmentation offload on or off.
// A new veth has them on: it carries unsplit packets of up to 64 KiB, with
// unfinished checksums.
func (h *Host) SetOffloads(on bool) error {
	return h.setFeatures(on, append([]string{"tx-checksum-ip-generic"}, segmentation...))
}

// SetSegmentation is SetOffloads for segmentation alone.
func (h *Host) SetSegmentation(on bool) error { return h.setFeatures(on, segmentation) }

var segmentation = []string{
	"tx-tcp-segmentation", "tx-tcp6-segmentation", "tx-tcp-ecn-segmentation",
	"tx-tcp-mangleid-segmentation", "tx-udp-segmentation", "tx-gso-list",
}

func (h *Host) setFeatures(on bool, names []string) error {
	return h.change("set the offloads of", func(netlink.Link) error { return setFeatures(h.Dev, on, names) })
}

func (h *Host) change(verb string, f func(netlink.Link) error) error {
	err := h.Do(func() error {
		l, err := netlink.LinkByName(h.Dev)
		if err != nil {
			return err
		}
		return f(l)
	})
	if err != nil {
		return fmt.Errorf("%s %s: %w", verb, h.Dev, err)
	}
	return nil
}

func (h *Host) attrs() (attrs netlink.LinkAttrs, err error) {
	err = h.change("read", func(l netlink.Link) error {
		attrs = *l.Attrs()
		return nil
	})
	return attrs, err
}

// configure waits for the carrier, then adds what taking a link down removes.
func (h *Host) configure() error {
	if err := h.awaitCarrier(); err != nil || !h.IPv4.IsValid() {
		return err
	}
	return h.change("configure", func(l netlink.Link) error {
		err := configureFamily(l, netip.PrefixFrom(h.IPv4, 24), h.gateway)
		if err == nil && hasIPv6() {
			err = configureFamily(l, netip.PrefixFrom(h.IPv6, 64), h.gateway)
		}
		return err
	})
}

// awaitCarrier outwaits the kernel's deferred work, before which a link drops
// what is sent.
func (h *Host) awaitCarrier() error {
	for deadline := time.Now().Add(10 * time.Second); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		attrs, err := h.attrs()
		if err != nil || attrs.OperState == netlink.OperUp {
			return err
		}
	}
	return fmt.Errorf("%s has no carrier", h.Dev)
}

// prepare readies a new namespace.
func prepare(ns *namespace) error {
	// Without these a link-local address takes a second to become usable.
	// They fail only where there is no IPv6 or /proc/sys is read-only.
	_ = ns.sysctl("net.ipv6.conf.all.accept_dad", "0")
	_ = ns.sysctl("net.ipv6.conf.default.accept_dad", "0")
	_ = ns.sysctl("net.ipv6.conf.default.router_solicitations", "0")
	return (&Host{Dev: "lo", ns: ns}).change("bring up", netlink.LinkSetUp)
}

func connect(a, b *Host, opt Options) error {
	a.peer, b.peer = b, a
	if err := a.Do(func() error { return addVeth(a.Dev, b.Dev, b.ns, opt) }); err != nil {
		return fmt.Errorf("make a veth pair with MTU %d and %d queues: %w", opt.MTU, opt.Queues, err)
	}
	return errors.Join(a.SetUp(true), b.SetUp(true))
}
