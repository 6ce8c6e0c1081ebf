package nic

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// DeferInterrupts applies a Deferral to every receive queue. Call it after
// attaching XDP, which makes many drivers rebuild their queues, and on a thread
// in the device's namespace.
//
// From Linux 6.13 it sets each NAPI instance by netlink. Before that, or if the
// device has none yet, it writes to sysfs, which takes root.
func (d *Device) DeferInterrupts(want Deferral) (Restore, error) {
	return d.change("interrupt deferral", func(name string) (func(string) error, error) {
		if want.Timeout < 0 {
			return nil, fmt.Errorf("negative timeout %v", want.Timeout)
		}
		if saved := d.napiDeferrals(); len(saved) > 0 {
			return d.deferByNetlink(saved, want)
		}
		return d.deferBySysfs(name, want)
	})
}

// napiDeferrals returns the settings by NAPI ID, or none if netlink cannot tell.
func (d *Device) napiDeferrals() map[uint32]Deferral {
	replies, err := d.netdev.call(cmdNAPIGet, unix.NLM_F_DUMP, attr32(attrIfindex, uint32(d.index)))
	if err != nil {
		return nil
	}
	all := make(map[uint32]Deferral)
	for _, r := range replies {
		if polls, ok := r[attrDeferIRQs]; ok {
			all[uint32(r[attrNAPIID])] = Deferral{uint32(polls), time.Duration(r[attrFlushTimeout])}
		}
	}
	return all
}

func (d *Device) setNAPI(id uint32, to Deferral) error {
	_, err := d.netdev.call(cmdNAPISet, unix.NLM_F_ACK, attr32(attrNAPIID, id), attr32(attrDeferIRQs, to.Polls),
		nl.NewRtAttr(attrFlushTimeout, nl.Uint64Attr(uint64(to.Timeout))))
	return err
}

func (d *Device) deferByNetlink(saved map[uint32]Deferral, want Deferral) (undo func(string) error, err error) {
	var changed []uint32
	undo = func(string) (errs error) {
		for _, id := range changed {
			if err := d.setNAPI(id, saved[id]); !errors.Is(err, unix.ENOENT) { // else it has gone
				errs = errors.Join(errs, err)
			}
		}
		return errs
	}
	for id := range saved {
		if err := d.setNAPI(id, want); err != nil {
			return nil, errors.Join(err, undo(""))
		}
		changed = append(changed, id)
	}
	return undo, nil
}

func (d *Device) deferBySysfs(name string, want Deferral) (undo func(string) error, err error) {
	dir, err := d.openSysfs(name)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	undoPolls, err := replaceAttribute(dir, "napi_defer_hard_irqs", int64(want.Polls))
	if err != nil {
		return nil, err
	}
	undoTimeout, err := replaceAttribute(dir, "gro_flush_timeout", int64(want.Timeout))
	if err != nil {
		return nil, errors.Join(err, undoPolls())
	}
	return func(string) error { return errors.Join(undoTimeout(), undoPolls()) }, nil
}

// replaceAttribute keeps the file open until undo, which may run in any namespace.
func replaceAttribute(dir *os.File, name string, value int64) (undo func() error, err error) {
	saved, err := readAttribute(dir, name)
	if err != nil {
		return nil, err
	}
	f, err := openAt(int(dir.Fd()), name, unix.O_WRONLY)
	if err != nil {
		return nil, err
	}
	if _, err := f.WriteString(strconv.FormatInt(value, 10)); err != nil {
		f.Close()
		return nil, err
	}
	return func() error {
		defer f.Close()
		if _, err := f.WriteAt([]byte(saved), 0); !errors.Is(err, os.ErrClosed) { // else undone already
			return err
		}
		return nil
	}, nil
}

// openSysfs opens the device's directory. /sys shows the namespace of whoever
// mounted it, so a mount of our own, which is attached nowhere, is preferred.
func (d *Device) openSysfs(name string) (*os.File, error) {
	root, path := unix.AT_FDCWD, "/sys/class/net/"+name
	if mount, err := mountSysfs(); err == nil {
		defer unix.Close(mount)
		root, path = mount, "class/net/"+name
	}
	l, err := d.links.LinkByIndex(d.index)
	if err != nil {
		return nil, err
	}
	dir, err := openAt(root, path, unix.O_DIRECTORY)
	if err != nil {
		return nil, err
	}
	index, indexErr := readAttribute(dir, "ifindex")
	address, addressErr := readAttribute(dir, "address")
	if indexErr != nil || addressErr != nil || index != strconv.Itoa(d.index) || address != l.Attrs().HardwareAddr.String() {
		dir.Close()
		return nil, errors.New("/sys shows another network namespace (enter this one with `ip netns exec`)")
	}
	return dir, nil
}

func mountSysfs() (fd int, err error) {
	fs, err := unix.Fsopen("sysfs", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return -1, err
	}
	defer unix.Close(fs)
	if err := unix.FsconfigCreate(fs); err != nil {
		return -1, err
	}
	return unix.Fsmount(fs, unix.FSMOUNT_CLOEXEC, 0)
}

func openAt(dir int, path string, flags int) (*os.File, error) {
	fd, err := unix.Openat(dir, path, flags|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	return os.NewFile(uintptr(fd), path), nil
}

func readAttribute(dir *os.File, name string) (string, error) {
	f, err := openAt(int(dir.Fd()), name, unix.O_RDONLY)
	if err != nil {
		return "", err
	}
	defer f.Close()
	var text [128]byte
	n, err := f.Read(text[:])
	return strings.TrimSpace(string(text[:n])), err
}
