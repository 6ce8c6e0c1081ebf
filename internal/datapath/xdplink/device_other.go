//go:build !linux

package xdplink

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
)

// ErrLocalPeer is never returned on this system.
var ErrLocalPeer = errors.New("the peer is on this host")

var errNotLinux = fmt.Errorf("%w: AF_XDP exists only on Linux (name no interface, to use kernel UDP)", errors.ErrUnsupported)

// Device cannot be opened on this system.
type Device struct{}

// Identify fails on this system.
func Identify(string) (ID, error) { return ID{}, errNotLinux }

// Open fails on this system.
func Open(string, Options) (*Device, error) { return nil, errNotLinux }

// Check fails on this system.
func Check(string) error { return errNotLinux }

// Queues returns none.
func (*Device) Queues() []link.Link { return nil }

// Mode returns none.
func (*Device) Mode() Mode { return "" }

// Grow adds none.
func (*Device) Grow() ([]link.Link, error) { return nil, nil }

// Stacked is false.
func (*Device) Stacked() bool { return false }

// Translated is false.
func (*Device) Translated(*link.Flow) bool { return false }

// KernelSent does nothing.
func (*Device) KernelSent(_, _ netip.AddrPort) {}

// Shortfall is nil.
func (*Device) Shortfall() error { return nil }

// StampError says that there is no AF_XDP.
func (*Device) StampError() error { return errNotLinux }

// AddPort fails on this system.
func (*Device) AddPort(netip.AddrPort, bool) error { return errNotLinux }

// RemovePort does nothing.
func (*Device) RemovePort(netip.AddrPort, bool) {}

// NewFlow fails on this system.
func (*Device) NewFlow(link.Flow) (*link.Flow, int, error) { return nil, 0, errNotLinux }

// Gone is never closed.
func (*Device) Gone() <-chan struct{} { return nil }

// Close does nothing.
func (*Device) Close() error { return nil }
