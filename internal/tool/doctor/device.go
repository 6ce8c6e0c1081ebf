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
	stack         nic.Stack
	// portless names the NICs, this or those below it, whose RSS ignores UDP ports.
	portless               []portless
	separateZeroCopyQueues bool
	// openErr is what opening it would give.
	openErr error
}

type portless struct {
	nic   string
	flows []string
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
	d.stack, _ = settings.Stack() // Check meets the same error
	for _, dev := range append([]nic.Info{d.Info}, d.stack.Lower...) {
		if flows := ignoredPorts(dev.Name); flows != nil {
			d.portless = append(d.portless, portless{dev.Name, flows})
		}
	}
	d.separateZeroCopyQueues, d.openErr = xdplink.SeparateZeroCopyQueues(d.Info), xdplink.Check(name)
	return d
}

func ignoredPorts(name string) []string {
	settings, err := nic.Open(name)
	if err != nil {
		return nil
	}
	defer settings.Close()
	if settings.QueuePairs() < 2 {
		return nil
	}
	return settings.IgnoresUDPPorts()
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
	return []Check{
		d.state(), d.driver(), d.zeroCopy(h), d.queues(h), d.rss(), d.mtu(h), d.stamps(h), d.interrupts(), d.otherProgram(), d.opening(h),
	}
}

// opening has the last word: the other checks only explain.
func (d device) opening(h host) Check {
	const name = "opening"
	switch {
	case d.openErr == nil:
		return Check{name, OK, "the program loads, and every queue takes a socket", ""}
	case errors.Is(d.openErr, xdplink.ErrLockedMemory):
		return Check{name, Fail, d.openErr.Error(), h.setcap()}
	}
	return Check{name, Fail, d.openErr.Error(), ""}
}

func (d device) rss() Check {
	const name = "RSS"
	var nics, cures []string
	for _, p := range d.portless {
		nics = append(nics, p.nic)
		for _, flow := range p.flows {
			cures = append(cures, "sudo ethtool -N "+quote(p.nic)+" rx-flow-hash "+flow+" sdfn")
		}
	}
	if cures == nil {
		return Check{name, OK, "no NIC is known to ignore UDP ports", ""}
	}
	return Check{
		name, Warn, "UDP ports are ignored on " + strings.Join(nics, ", ") + ", so all streams between two hosts share one queue and one core",
		strings.Join(cures, " && "),
	}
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
	switch needs := xdplink.NativeNeeds(d.Driver); {
	case xdplink.GenericOnly(d.Info, d.stack):
		return Check{name, Warn, driver + " would hand a native program to its ports, so the slower generic mode is used", ""}
	case d.xdpErr == nil && !d.xdp.Native && needs != "":
		return Check{name, Warn, driver + " needs " + needs + " for native XDP, so the slower generic mode is used", ""}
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
	case len(d.stack.Lower) > 0:
		return Check{name, Note, "not on a device that rests on others, so the kernel copies each frame", ""}
	case d.separateZeroCopyQueues:
		return Check{name, Warn, "this version of the driver has it only on extra queues, which RSS does not use, so frames are copied; a newer kernel has it", ""}
	case d.xdpErr != nil:
		return Check{name, Note, "unknown until tried, which attaches XDP", quote(h.program) + " bench -s -1 --xdp zerocopy --dev " + quote(d.Name)}
	case !d.xdp.ZeroCopy:
		return Check{name, Note, "not in this driver, so the kernel copies each frame; ixgbe, i40e, ice, igc and mlx5 have it", ""}
	}
	return Check{name, OK, "supported", ""}
}

func (d device) queues(h host) Check {
	const name = "queues"
	switch served := xdplink.Queues(d.Info, d.stack); {
	case len(d.stack.Lower) > 0:
		return Check{name, OK, fmt.Sprintf("%d for receiving, with a loop each", served), ""}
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
	case len(h.missing) > 0:
		return Check{name, Note, fmt.Sprintf("%d, which may need multi-buffer AF_XDP", d.MTU), ""}
	case !h.probed.MultiBuffer && d.MTU <= xdplink.SingleBufferMTU:
		return Check{name, Warn, fmt.Sprintf("%d may be too large for native XDP on this kernel, and then generic mode is used", d.MTU), lower}
	case !h.probed.MultiBuffer:
		return Check{name, Fail, fmt.Sprintf("%d needs multi-buffer AF_XDP, which came in Linux 6.6 and this kernel lacks", d.MTU), lower}
	case xdplink.DropsJumboAfterAttach(d.Driver):
		return Check{name, Warn, fmt.Sprintf("%d may take generic mode, since this driver drops long frames after a native attach", d.MTU), lower}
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
	setting := c.String()
	if c.Adaptive && c.Switchless {
		setting += ", which means adaptive on this driver"
	} else if c.Adaptive {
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
		name, Note, setting + "; this saves CPU, and turning it off gives lower latency and truer packet gaps",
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
