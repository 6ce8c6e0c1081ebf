package nic

import (
	"errors"
	"fmt"
)

// SetOffloads switches features by the kernel's names. If one is unknown or
// does not follow, nothing is changed.
func (d *Device) SetOffloads(want map[string]bool) (Restore, error) {
	return d.change("offloads", func(name string) (func(string) error, error) {
		before, err := d.tool.FeaturesWithState(name)
		if err != nil {
			return nil, err
		}
		saved := make(map[string]bool, len(want))
		for feature := range want {
			saved[feature] = before[feature].Requested
		}
		if err := d.tool.Change(name, want); err != nil {
			return nil, err
		}
		undo := func(name string) error { return d.tool.Change(name, saved) }
		if err := d.checkOffloads(name, want); err != nil {
			return nil, errors.Join(err, undo(name))
		}
		return undo, nil
	})
}

// checkOffloads is needed because the kernel accepts requests that it cannot meet.
func (d *Device) checkOffloads(name string, want map[string]bool) error {
	active, err := d.tool.Features(name)
	if err != nil {
		return err
	}
	for feature, on := range want {
		if active[feature] != on {
			return fmt.Errorf("%s: %w", feature, ErrRefused)
		}
	}
	return nil
}
