package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/xdpudt/xdpudt/internal/datapath/nic"
	"github.com/xdpudt/xdpudt/internal/datapath/xdplink"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// device is what was found out about an interface.
type device struct {
	nic.Info
	err           error // if set, nothing else is known
	xdp           nic.XDPFeatures
	xdpErr        error
	coalescing    nic.Coalescing
	coalescingErr error
}

func readDevice(name string) (d device) {
	settings, err := nic.Open(name)
	if err != nil {
		return device{err: err}
	}
	defer settings.Close()
	d.Info, d.err = settings.Info()
	d.xdp, d.xdpErr = settings.XDPFeatures()
	d.coalescing, d.coalescingErr = settings.Coalescing()
	return d
}

// ethernetInterfaces lists those that are up.
func ethernetInterfaces() (names []string) {
	all, _ := net.Interfaces() // on an error there is none to offer
	for _, i := range all {
		if i.Flags&net.FlagUp != 0 && len(i.HardwareAddr) == 6 {
			names = append(names, i.Name)
		}
	}
	return names
}

func interfacesCheck(names []string) Check {
	const name, mostNamed = "interface", 8
	if len(names) == 0 {
		return Check{name, Note, "no Ethernet interface is up", "ip -brief link"}
	}
	list := strings.Join(names[:min(len(names), mostNamed)], ", ")
	if len(names) > mostNamed {
		list += fmt.Sprintf(" and %d more", len(names)-mostNamed)
	}
	return Check{name, Note, "name one to check its driver too: " + list, "xdpudt doctor --dev " + quote(names[0])}
}

func (d device) checks(h host) []Check {
	switch {
	case d.err != nil:
		return []Check{{"interface", Fail, d.err.Error(), "ip -brief link"}}
	case !d.Ethernet:
		return []Check{{"interface", Fail, d.Name + " is not Ethernet; name another", "ip -brief link"}}
	}
	return []Check{d.state(), d.driver(), d.zeroCopy(h), d.queues(h), d.mtu(h), d.stamps(h), d.interrupts(), d.otherProgram()}
}

func (d device) ipLink(change string) string {
	return "sudo ip link set dev " + quote(d.Name) + " " + change
}

func (d device) state() Check {
	const name = "interface"
	switch {
	case d.Master != "":
		return Check{name, Fail, d.Name + " is part of " + d.Master + ", which has the routes", "xdpudt doctor --dev " + quote(d.Master)}
	case !d.Up:
		return Check{name, Fail, d.Name + " is down", d.ipLink("up")}
	case !d.Carrier:
		return Check{name, Fail, d.Name + " has no carrier; check the cable and the far end", ""}
	case d.SpeedMbps > 0:
		return Check{name, OK, d.Name + " is up at " + units.FormatRate(float64(d.SpeedMbps)*1e6), ""}
	}
	return Check{name, OK, d.Name + " is up", ""}
}

func (d device) driver() Check {
	const name = "driver"
	driver := cmp.Or(d.Driver, "an unnamed driver")
	switch {
	case d.xdpErr != nil:
		return Check{name, Note, fmt.Sprintf("%s; its XDP support is unknown (%v)", driver, d.xdpErr), ""}
	case !d.xdp.Native:
		return Check{name, Warn, driver + " offers no native XDP as it is set up, so the slower generic mode is used", ""}
	}
	return Check{name, OK, driver + " has native XDP", ""}
}

func (d device) zeroCopy(h host) Check {
	const name = "zero-copy"
	switch {
	case d.xdpErr != nil:
		return Check{name, Note, "unknown until tried, which attaches XDP", quote(h.program) + " bench -s -1 --xdp zerocopy --dev " + quote(d.Name)}
	case !d.xdp.ZeroCopy:
		return Check{name, Note, "not in this driver, so the kernel copies each frame; ixgbe, i40e, ice, igc and mlx5 have it", ""}
	}
	return Check{name, OK, "supported", ""}
}

func (d device) queues(h host) Check {
	const name = "queues"
	switch {
	case d.RxQueues > d.TxQueues:
		return Check{
			name, Warn, fmt.Sprintf("%d receive but only %d transmit, so packets on the others go through the kernel", d.RxQueues, d.TxQueues),
			fmt.Sprintf("sudo ethtool -L %s rx %d", quote(d.Name), d.TxQueues-d.CombinedQueues),
		}
	case d.RxQueues > h.cpus:
		return Check{
			name, Warn, fmt.Sprintf("%d receive queues get a loop each, but this process has %d CPUs", d.RxQueues, h.cpus),
			fmt.Sprintf("sudo ethtool -L %s %s %d", quote(d.Name), d.channelKind(), h.cpus),
		}
	}
	return Check{name, OK, fmt.Sprintf("%d for receiving, with a loop each", d.RxQueues), ""}
}

func (d device) channelKind() string {
	if d.CombinedQueues > 0 {
		return "combined"
	}
	return "rx"
}

func (d device) mtu(h host) Check {
	const name = "MTU"
	lower, known := d.ipLink(fmt.Sprint("mtu ", xdplink.OnePageMTU)), d.xdpErr == nil
	switch {
	case d.MTU <= xdplink.OnePageMTU:
		return Check{name, OK, fmt.Sprint(d.MTU), ""}
	case !h.kernelFrom(6, 6) && d.MTU <= xdplink.SingleBufferMTU:
		return Check{name, Warn, fmt.Sprintf("%d may be too large for native XDP before Linux 6.6, and then generic mode is used", d.MTU), lower}
	case !h.kernelFrom(6, 6):
		return Check{name, Fail, fmt.Sprintf("%d needs multi-buffer AF_XDP, from Linux 6.6", d.MTU), lower}
	case known && d.xdp.Native && !d.xdp.MultiBuffer:
		return Check{name, Warn, fmt.Sprintf("%d is too large for this driver's native XDP, so generic mode is used", d.MTU), lower}
	case known && d.xdp.ZeroCopy && !d.xdp.ZeroCopyMultiBuffer:
		return Check{name, Warn, fmt.Sprintf("%d is too large for this driver's zero-copy, so frames are copied", d.MTU), lower}
	case d.MTU > xdplink.MaxMTU:
		return Check{name, Note, fmt.Sprintf("%d, of which %d is used", d.MTU, xdplink.MaxMTU), ""}
	}
	return Check{name, OK, fmt.Sprintf("%d, through multi-buffer AF_XDP", d.MTU), ""}
}

func (d device) stamps(h host) Check {
	const name, instead = "hardware stamps", "; the XDP program stamps arrivals, after coalescing"
	switch {
	case !d.HardwareStamps:
		return Check{name, Note, "the NIC cannot stamp every packet" + instead, ""}
	case !d.xdp.RxTimestamp:
		return Check{name, Note, "the NIC has them, but its driver or this kernel does not show them to XDP" + instead, ""}
	case !h.btf:
		return Check{name, Note, "reading them needs a kernel with CONFIG_DEBUG_INFO_BTF" + instead, ""}
	}
	return Check{name, OK, "available with --hw-stamps", ""}
}

func (d device) interrupts() Check {
	const name = "coalescing"
	c := d.coalescing
	var off []string
	if c.Adaptive {
		off = append(off, "adaptive-rx off")
	}
	if c.Adaptive || c.RxUsecs > 0 {
		off = append(off, "rx-usecs 0")
	}
	if c.RxFrames > 1 {
		off = append(off, "rx-frames 1")
	}
	switch {
	case errors.Is(d.coalescingErr, nic.ErrNoCoalescing):
		return Check{name, OK, "the driver has no such settings", ""}
	case d.coalescingErr != nil:
		return Check{name, Note, d.coalescingErr.Error(), ""}
	case len(off) == 0:
		return Check{name, OK, "off", ""}
	}
	return Check{
		name, Note, c.String() + "; this saves CPU, and turning it off gives lower latency and truer packet gaps",
		"sudo ethtool -C " + quote(d.Name) + " " + strings.Join(off, " "),
	}
}

func (d device) otherProgram() Check {
	const name = "XDP programs"
	if d.XDPProgram == 0 {
		return Check{name, OK, "none is attached", ""}
	}
	detach := "xdp off"
	if d.XDPGeneric {
		detach = "xdpgeneric off"
	}
	return Check{name, Fail, fmt.Sprintf("program %d is attached and is never replaced; stop its owner, "+
		"perhaps another xdpudt, or detach it if it has none", d.XDPProgram), d.ipLink(detach)}
}
