package nic

import (
	"errors"
	"fmt"

	"github.com/safchain/ethtool"
	"golang.org/x/sys/unix"
)

// coalescer is the part of ethtool that tests replace with a scripted driver.
type coalescer interface {
	GetCoalesce(name string) (ethtool.Coalesce, error)
	SetCoalesce(name string, c ethtool.Coalesce) (ethtool.Coalesce, error)
}

// Coalescing returns the present setting, or ErrNoCoalescing.
func (d *Device) Coalescing() (Coalescing, error) {
	var raw ethtool.Coalesce
	err := d.named(func(name string) (err error) { raw, err = readCoalescing(d.tool, name); return err })
	return Coalescing{raw.RxCoalesceUsecs, raw.RxMaxCoalescedFrames, raw.UseAdaptiveRxCoalesce != 0},
		d.explain("read the coalescing", err)
}

// SetCoalescing sets all three fields, so start from what Coalescing returned.
// It gives ErrRefused for a field or value that the driver does not have.
// Drivers may round: read the setting back to learn what holds.
func (d *Device) SetCoalescing(c Coalescing) (Restore, error) {
	return d.change("coalescing", func(name string) (func(string) error, error) {
		return setCoalescing(d.tool, name, c)
	})
}

func readCoalescing(driver coalescer, name string) (ethtool.Coalesce, error) {
	raw, err := driver.GetCoalesce(name)
	if errors.Is(err, unix.EOPNOTSUPP) {
		err = ErrNoCoalescing
	}
	return raw, err
}

func setCoalescing(driver coalescer, name string, c Coalescing) (undo func(string) error, err error) {
	saved, err := readCoalescing(driver, name)
	if err != nil {
		return nil, err
	}
	undo = func(name string) error { return writeCoalescing(driver, name, saved) }
	want := saved
	want.RxCoalesceUsecs, want.RxMaxCoalescedFrames, want.UseAdaptiveRxCoalesce = c.RxUsecs, c.RxFrames, 0
	if c.Adaptive {
		want.UseAdaptiveRxCoalesce = 1
	}
	err = writeCoalescing(driver, name, want)
	if errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ERANGE) {
		// Part of it may have been taken.
		return nil, errors.Join(fmt.Errorf("%v: %w: %w", c, ErrRefused, err), undo(name))
	}
	return undo, err
}

func writeCoalescing(driver coalescer, name string, c ethtool.Coalesce) error {
	if now, err := driver.GetCoalesce(name); err == nil && now == c {
		return nil // some drivers reset the NIC on every write
	}
	_, err := driver.SetCoalesce(name, c)
	if !errors.Is(err, unix.EINVAL) || c.UseAdaptiveRxCoalesce == 0 {
		return err
	}
	// Intel's drivers take a new interval only while adaptation is off.
	fixed := c
	fixed.UseAdaptiveRxCoalesce = 0
	if _, err := driver.SetCoalesce(name, fixed); err != nil {
		return err
	}
	_, err = driver.SetCoalesce(name, c)
	return err
}
