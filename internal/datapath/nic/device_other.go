//go:build !linux

package nic

import (
	"errors"
	"fmt"
	"net/netip"
)

var errNotLinux = fmt.Errorf("device settings need Linux: %w", errors.ErrUnsupported)

// Device exists only on Linux.
type Device struct{}

// Open always fails here.
func Open(string) (*Device, error) { return nil, errNotLinux }

// OpenToward always fails here.
func OpenToward(_, _ netip.Addr) (*Device, error) { return nil, errNotLinux }

// Index is zero here.
func (*Device) Index() int { return 0 }

// Drops always fails here.
func (*Device) Drops() (Drops, error) { return Drops{}, errNotLinux }

// Close always fails here.
func (*Device) Close() error { return errNotLinux }

// Info always fails here.
func (*Device) Info() (Info, error) { return Info{}, errNotLinux }

// Stack always fails here.
func (*Device) Stack() (Stack, error) { return Stack{}, errNotLinux }

// QueuePairs finds none here.
func (*Device) QueuePairs() int { return 0 }

// IgnoresUDPPorts finds none here.
func (*Device) IgnoresUDPPorts() []string { return nil }

// XDPFeatures always fails here.
func (*Device) XDPFeatures() (XDPFeatures, error) { return XDPFeatures{}, errNotLinux }

// Coalescing always fails here.
func (*Device) Coalescing() (Coalescing, error) { return Coalescing{}, errNotLinux }

// SetCoalescing always fails here.
func (*Device) SetCoalescing(Coalescing) (Restore, error) { return nil, errNotLinux }

// EnableHardwareStamps always fails here.
func (*Device) EnableHardwareStamps() (Restore, error) { return nil, errNotLinux }

// DeferInterrupts always fails here.
func (*Device) DeferInterrupts(Deferral) (Restore, error) { return nil, errNotLinux }

// SetOffloads always fails here.
func (*Device) SetOffloads(map[string]bool) (Restore, error) { return nil, errNotLinux }
