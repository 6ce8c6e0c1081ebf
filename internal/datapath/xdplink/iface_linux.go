package xdplink

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/datapath/nic"
)

const threadNamespace = "/proc/thread-self/ns/net"

// carrierPatience covers the link negotiation after a NIC's reset.
const carrierPatience = 10 * time.Second

// busyPollDeferral keeps interrupts off while a loop polls. For a loop that
// sleeps it acts as coalescing, so the timeout is short.
var busyPollDeferral = nic.Deferral{Polls: 2, Timeout: 50 * time.Microsecond}

// paravirtual drivers pose as hardware, yet can deliver unfinished checksums.
var paravirtual = []string{"virtio_net", "vif"}

// iface is what an interface was like when it was opened.
type iface struct {
	name, driver string
	index        int
	// queues counts those that both receive and transmit. A socket on any other
	// would never send, and say nothing, so their packets are left to the kernel.
	queues int
	// maxQueues is the most that the interface may come to have.
	maxQueues int
	rxRing    int // zero if unknown
	mtu       int // at most MaxMTU
	carrier   bool
	// virtual devices can hand over a kernel's packets that crossed no wire.
	virtual bool
	// stacked devices get their packets from others, whose GRO has seen them first.
	stacked     bool
	genericOnly bool
	// declared is the driver's word on itself, if the kernel tells.
	declared               nic.XDPFeatures
	tells                  bool
	separateZeroCopyQueues bool
}

func (i iface) mayZeroCopy() bool { return !i.tells || i.declared.ZeroCopy }

func findLink(name string) (netlink.Link, error) {
	dev, err := netlink.LinkByName(name)
	if _, missing := errors.AsType[netlink.LinkNotFoundError](err); missing || errors.Is(err, unix.ERANGE) {
		return nil, fmt.Errorf("%w (`ip link` lists them)", nic.ErrNotFound)
	}
	return dev, err
}

// indexOf runs for every Dial, so it tries an ioctl, which is ten times quicker than
// netlink but knows no long alternative name.
func indexOf(name string) (int, error) {
	if fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0); err == nil {
		defer unix.Close(fd)
		// The ioctl would drop what follows a colon, as it does for the labels of addresses.
		if req, err := unix.NewIfreq(name); err == nil && !strings.Contains(name, ":") && unix.IoctlIfreq(fd, unix.SIOCGIFINDEX, req) == nil {
			return int(req.Uint32()), nil
		}
	}
	dev, err := findLink(name)
	if err != nil {
		return 0, err
	}
	return dev.Attrs().Index, nil
}

// Identify returns the ID of an interface of the calling thread's network namespace.
func Identify(name string) (ID, error) {
	index, err := indexOf(name)
	var namespace unix.Stat_t
	if err == nil {
		err = unix.Stat(threadNamespace, &namespace)
	}
	if err != nil {
		return ID{}, fmt.Errorf("AF_XDP on %s: %w", name, err)
	}
	return ID{namespace: namespace.Ino, index: index}, nil
}

// inspect describes an interface, or says why AF_XDP would not work on it.
func inspect(settings *nic.Device) (iface, error) {
	info, err := settings.Info()
	switch {
	case err != nil:
		return iface{}, err
	case !info.Ethernet:
		return iface{}, errors.New("the interface is not Ethernet (name another, or none to use kernel UDP)")
	case !info.Up:
		return iface{}, fmt.Errorf("the interface is down (bring it up: ip link set %s up)", info.Name)
	case info.Master != "":
		return iface{}, fmt.Errorf("the interface is part of %s, which has the routes (name that, or none to use kernel UDP)", info.Master)
	}
	stack, err := settings.Stack()
	if err != nil {
		return iface{}, err
	}
	// The kernel allows no program below another.
	for _, dev := range append(stack.Upper, info) {
		if dev.XDPProgram != 0 {
			return iface{}, fmt.Errorf("another XDP program is attached to %s (%s)", dev.Name, cureTaken)
		}
	}
	declared, untold := settings.XDPFeatures()
	return iface{
		name: info.Name, driver: info.Driver, index: info.Index,
		queues: Queues(info, stack), maxQueues: info.MaxRxQueues, rxRing: info.RxRing,
		mtu: min(info.MTU, MaxMTU), carrier: info.Carrier,
		virtual:     info.Kind != "device" || slices.Contains(paravirtual, info.Driver),
		stacked:     len(stack.Lower) > 0 || !slices.Contains([]string{"device", "veth", "tuntap"}, info.Kind),
		genericOnly: GenericOnly(info, stack),
		declared:    declared, tells: untold == nil, separateZeroCopyQueues: SeparateZeroCopyQueues(info),
	}, nil
}

// awaitCarrier waits out the reset that attaching causes on many NICs, which
// would otherwise use up the first Dial's time.
func awaitCarrier(settings *nic.Device) {
	for deadline := time.Now().Add(carrierPatience); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if info, err := settings.Info(); err != nil || info.Carrier {
			return
		}
	}
}

// enableStamps changes the NIC only if the program would get to see the stamps.
func enableStamps(settings *nic.Device, mode Mode) (nic.Restore, error) {
	if mode == Generic {
		return nil, errors.New("generic mode has no hardware stamps")
	}
	if features, err := settings.XDPFeatures(); err != nil || !features.RxTimestamp {
		return nil, errors.New("the driver or kernel gives XDP programs no hardware stamps")
	}
	return settings.EnableHardwareStamps()
}
