package nic

import (
	"errors"
	"fmt"
	"slices"

	"github.com/safchain/ethtool"
	"golang.org/x/sys/unix"
)

// coalescer is the part of ethtool that tests replace with a scripted driver.
type coalescer interface {
	DriverName(name string) (string, error)
	GetCoalesce(name string) (ethtool.Coalesce, error)
	SetCoalesce(name string, c ethtool.Coalesce) (ethtool.Coalesce, error)
}

// Coalescing returns the present setting, or ErrNoCoalescing.
func (d *Device) Coalescing() (c Coalescing, err error) {
	err = d.named(func(name string) (err error) { c, err = coalescing(d.tool, name); return err })
	return c, d.explain("read the coalescing", err)
}

func coalescing(driver coalescer, name string) (Coalescing, error) {
	raw, err := readCoalescing(driver, name)
	special := specialUsecs(driver, name)
	return Coalescing{
		RxUsecs: raw.RxCoalesceUsecs, RxFrames: raw.RxMaxCoalescedFrames, Switchless: special != nil,
		Adaptive: raw.UseAdaptiveRxCoalesce != 0 || slices.Contains(special, raw.RxCoalesceUsecs),
	}, err
}

func specialUsecs(driver coalescer, name string) []uint32 {
	driverName, _ := driver.DriverName(name) // one without a name is none of those
	return adaptiveUsecs[driverName]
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
	switch special := specialUsecs(driver, name); {
	case !c.Adaptive, slices.Contains(special, c.RxUsecs):
	case special == nil:
		want.UseAdaptiveRxCoalesce = 1
	default:
		want.RxCoalesceUsecs = special[0]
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
