package nic

import (
	"errors"

	"golang.org/x/sys/unix"
)

// stamper reads and writes a device's hardware stamping. A write leaves in c
// what the driver chose, which may differ from the request.
type stamper struct {
	get func(name string) (*unix.HwTstampConfig, error)
	set func(name string, c *unix.HwTstampConfig) error
}

// EnableHardwareStamps has the NIC stamp every received packet, or gives
// ErrNoHardwareStamps. Transmit stamping, which a PTP daemon may use, is kept.
func (d *Device) EnableHardwareStamps() (Restore, error) {
	return d.change("hardware timestamps", stamper{
		get: func(name string) (*unix.HwTstampConfig, error) { return unix.IoctlGetHwTstamp(d.fd, name) },
		set: func(name string, c *unix.HwTstampConfig) error { return unix.IoctlSetHwTstamp(d.fd, name, c) },
	}.enable)
}

func (s stamper) enable(name string) (undo func(string) error, err error) {
	saved, err := s.get(name)
	if err != nil {
		return nil, stampError(err) // what cannot be read could not be restored
	}
	if saved.Rx_filter == unix.HWTSTAMP_FILTER_ALL {
		return func(string) error { return nil }, nil
	}
	want := *saved
	want.Rx_filter = unix.HWTSTAMP_FILTER_ALL
	if err := s.set(name, &want); err != nil {
		return nil, stampError(err)
	}
	undo = func(name string) error { return s.set(name, new(*saved)) }
	if want.Rx_filter != unix.HWTSTAMP_FILTER_ALL {
		return nil, errors.Join(ErrNoHardwareStamps, undo(name))
	}
	return undo, nil
}

func stampError(err error) error {
	if errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.ERANGE) || errors.Is(err, unix.EINVAL) {
		return ErrNoHardwareStamps
	}
	return err
}
