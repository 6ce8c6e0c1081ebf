package nic

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Device is one interface. It stays in the namespace where it was opened,
// whichever thread uses it, and follows the interface if that is renamed.
type Device struct {
	label  string // the name at Open, for messages
	index  int
	fd     int // for ioctls
	tool   *ethtool.Ethtool
	links  *netlink.Handle
	netdev *netdev // nil on a kernel without that netlink family
}

// Open finds an interface in the calling thread's network namespace. Reading
// needs no privileges. Changes need CAP_NET_ADMIN.
func Open(name string) (*Device, error) {
	d := &Device{label: name, fd: -1}
	if err := d.open(); err != nil {
		d.Close()
		return nil, fmt.Errorf("interface %q: %w", name, err)
	}
	return d, nil
}

func (d *Device) open() (err error) {
	if d.fd, err = unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0); err != nil {
		return err
	}
	if d.tool, err = ethtool.NewEthtool(); err != nil {
		return err
	}
	if d.links, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
		return err
	}
	l, err := d.links.LinkByName(d.label)
	if errors.As(err, new(netlink.LinkNotFoundError)) || errors.Is(err, unix.ERANGE) || errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("%w (`ip link` lists them)", ErrNotFound)
	} else if err != nil {
		return err
	}
	d.index = l.Attrs().Index
	d.netdev, err = openNetdev()
	return err
}

// Close releases the descriptors. It restores nothing.
func (d *Device) Close() error {
	if d.netdev != nil {
		d.netdev.close()
	}
	if d.links != nil {
		d.links.Close()
	}
	if d.tool != nil {
		d.tool.Close()
	}
	fd := d.fd
	*d = Device{label: d.label, fd: -1}
	if fd < 0 {
		return net.ErrClosed
	}
	return unix.Close(fd)
}

// named calls f with the interface's present name.
func (d *Device) named(f func(name string) error) error {
	if d.fd < 0 {
		return net.ErrClosed
	}
	var req unix.Ifreq
	req.SetUint32(uint32(d.index))
	if err := unix.IoctlIfreq(d.fd, unix.SIOCGIFNAME, &req); err != nil {
		return err
	}
	return f(req.Name())
}

// explain names the action and the device, and the cure if there is one.
func (d *Device) explain(action string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.ENODEV):
		return fmt.Errorf("%s of %s: %w", action, d.label, ErrNotFound)
	case errors.Is(err, unix.EACCES): // from a file in sysfs, which CAP_NET_ADMIN does not open
		return fmt.Errorf("%s of %s: %w (run as root)", action, d.label, err)
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("%s of %s: %w (run as root or grant CAP_NET_ADMIN)", action, d.label, err)
	}
	return fmt.Errorf("%s of %s: %w", action, d.label, err)
}

// change calls apply, which returns how to undo what it did.
func (d *Device) change(setting string, apply func(name string) (undo func(name string) error, err error)) (Restore, error) {
	var undo func(string) error
	if err := d.named(func(name string) (err error) { undo, err = apply(name); return err }); err != nil {
		return nil, d.explain("set "+setting, err)
	}
	return func() error {
		if err := d.named(undo); !errors.Is(err, unix.ENODEV) {
			return d.explain("restore "+setting, err)
		}
		return nil
	}, nil
}

// Info reads the device's present state.
func (d *Device) Info() (info Info, err error) {
	err = d.named(func(name string) error {
		l, err := d.links.LinkByIndex(d.index)
		if err != nil {
			return err
		}
		info = linkInfo(l)
		d.addDriverInfo(name, &info)
		if index := l.Attrs().MasterIndex; index != 0 {
			master, err := d.links.LinkByIndex(index)
			if err != nil {
				return err
			}
			info.Master = master.Attrs().Name
		}
		return nil
	})
	return info, d.explain("read the state", err)
}

func linkInfo(l netlink.Link) Info {
	a := l.Attrs()
	info := Info{
		Name: a.Name, Index: a.Index, MTU: a.MTU, RxQueues: max(a.NumRxQueues, 1), TxQueues: max(a.NumTxQueues, 1),
		Up: a.RawFlags&unix.IFF_UP != 0, Carrier: a.RawFlags&unix.IFF_LOWER_UP != 0,
		Ethernet: a.EncapType == "ether", Kind: l.Type(), MaxRxQueues: max(a.NumRxQueues, 1),
	}
	if a.Xdp != nil {
		info.XDPProgram, info.XDPGeneric = a.Xdp.ProgId, a.Xdp.AttachMode == nl.XDP_ATTACHED_SKB
	}
	return info
}

// addDriverInfo asks the questions that a driver is free not to answer.
func (d *Device) addDriverInfo(name string, info *Info) {
	if driver, err := d.tool.DriverInfo(name); err == nil {
		info.Driver, info.Firmware, info.Bus = driver.Driver, driver.FwVersion, driver.BusInfo
	}
	d.addChannels(name, info)
	info.MaxRxQueues = max(info.MaxRxQueues, info.RxQueues)
	if ring, err := d.tool.GetRing(name); err == nil {
		info.RxRing = int(ring.RxPending)
	}
	if mbps, err := d.tool.CmdGet(new(ethtool.EthtoolCmd), name); err == nil && mbps != math.MaxUint16 && mbps < math.MaxInt32 {
		info.SpeedMbps = int(mbps)
	}
	if ts, err := unix.IoctlGetEthtoolTsInfo(d.fd, name); err == nil {
		info.HardwareStamps = ts.Rx_filters&(1<<unix.HWTSTAMP_FILTER_ALL) != 0
	}
}

func (d *Device) addChannels(name string, info *Info) {
	if c, err := d.tool.GetChannels(name); err == nil && c.RxCount+c.CombinedCount > 0 {
		info.RxQueues, info.CombinedQueues = int(c.RxCount+c.CombinedCount), int(c.CombinedCount)
		info.TxQueues = cmp.Or(int(c.TxCount+c.CombinedCount), info.TxQueues)
	}
}

// QueuePairs returns how many queues both receive and transmit, or zero if the
// driver does not say. Unlike Info, it is cheap enough to poll.
func (d *Device) QueuePairs() int {
	var info Info
	_ = d.named(func(name string) error { d.addChannels(name, &info); return nil }) // a device that has gone has none
	return min(info.RxQueues, info.TxQueues)
}
