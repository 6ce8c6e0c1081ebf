package nic

import "errors"

func (d *Device) NAPIDeferrals() map[uint32]Deferral { return d.napiDeferrals() }

// SysfsDeferral returns the device's polls and timeout as text.
func (d *Device) SysfsDeferral() (string, error) {
	dir, err := d.openSysfs(d.label)
	if err != nil {
		return "", err
	}
	defer dir.Close()
	polls, pollsErr := readAttribute(dir, "napi_defer_hard_irqs")
	timeout, timeoutErr := readAttribute(dir, "gro_flush_timeout")
	return polls + " " + timeout, errors.Join(pollsErr, timeoutErr)
}

func (d *Device) Offloads() (map[string]bool, error) { return d.tool.Features(d.label) }
