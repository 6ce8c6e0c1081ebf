// Package nic reads and changes the settings of a network device.
//
// Settings outlive the process, so every change returns a function that puts
// back what was there. Call those in reverse order, before Close.
package nic

import (
	"errors"
	"fmt"
	"time"
)

// Errors to test for with errors.Is.
var (
	ErrNotFound = errors.New("no such interface")
	// ErrNoCoalescing is what veth and most virtual devices give.
	ErrNoCoalescing = errors.New("the driver has no interrupt coalescing settings")
	// ErrRefused means that the driver lacks one of the fields, or rejects its value.
	ErrRefused          = errors.New("the driver refuses the setting")
	ErrNoHardwareStamps = errors.New("the driver cannot timestamp every received packet")
)

// Restore undoes one change. It succeeds if the device has gone.
type Restore = func() error

// Info is a snapshot of a device.
type Info struct {
	Name  string
	Index int
	// Kind is what `ip link add` calls the type, or "device" for hardware.
	Kind string
	// Driver, Firmware and Bus are empty where the device does not say.
	Driver, Firmware, Bus string
	MTU                   int
	// RxQueues and TxQueues are the numbers in use, at least 1.
	RxQueues, TxQueues int
	// MaxRxQueues is the most that RxQueues can be raised to.
	MaxRxQueues int
	// RxRing is the number of buffers that a receive queue holds, zero if unknown.
	RxRing int
	// CombinedQueues is how many of each the driver manages in pairs.
	CombinedQueues int
	// SpeedMbps is zero if unknown.
	SpeedMbps int
	// Up is the administrator's choice, and Carrier the state of the link.
	Up, Carrier bool
	Ethernet    bool
	// Master is the bridge or bond that the device is part of, if any.
	Master string
	// XDPProgram is the ID of the attached program, or zero. XDPGeneric is set
	// if it runs in generic mode.
	XDPProgram uint32
	XDPGeneric bool
	// HardwareStamps is whether the NIC can stamp every received packet.
	HardwareStamps bool
}

// Stack is the devices of the same namespace that a device's packets also cross.
type Stack struct {
	// Lower carry its packets, as a bond's ports and a VLAN's parent do. Upper are
	// built on it. Both reach through every level, and have only what `ip link` shows.
	Lower, Upper []Info
}

// XDPFeatures is what a driver declares. Linux 6.3 is the first to tell.
type XDPFeatures struct {
	// Native means that it runs XDP programs and can redirect to a socket.
	Native   bool
	ZeroCopy bool
	// MultiBuffer is for packets that span frames, and ZeroCopyMultiBuffer
	// for the same in zero-copy mode.
	MultiBuffer, ZeroCopyMultiBuffer bool
	// RxTimestamp means that XDP programs can read hardware stamps. Linux 6.7
	// is the first to tell.
	RxTimestamp bool
	// TxChecksum means that zero-copy sockets can leave checksums to the NIC.
	TxChecksum bool
}

// Coalescing is when a NIC raises a receive interrupt, in ethtool's terms.
type Coalescing struct {
	RxUsecs, RxFrames uint32
	// Adaptive lets the driver choose.
	Adaptive bool
	// Switchless drivers have no adaptive-rx: see AdaptiveUsecs. It is only read.
	Switchless bool
}

// adaptiveUsecs lists the values of rx-usecs that are no time but select a
// driver's adaptive mode, its factory setting first.
var adaptiveUsecs = map[string][]uint32{
	"ixgbe": {1}, "ixgbevf": {1}, "igb": {3, 1}, "igbvf": {3, 1}, "igc": {3, 1}, "e1000": {3, 1}, "e1000e": {3, 1},
}

// AdaptiveUsecs returns the rx-usecs that stands for adaptive-rx on, if the
// driver is one that lacks that switch.
func AdaptiveUsecs(driver string) (usecs uint32, switchless bool) {
	if values := adaptiveUsecs[driver]; values != nil {
		return values[0], true
	}
	return 0, false
}

// String gives the setting as arguments of ethtool -C.
func (c Coalescing) String() string {
	if c.Switchless {
		return fmt.Sprint("rx-usecs ", c.RxUsecs)
	}
	adaptive := "off"
	if c.Adaptive {
		adaptive = "on"
	}
	return fmt.Sprintf("adaptive-rx %s rx-usecs %d rx-frames %d", adaptive, c.RxUsecs, c.RxFrames)
}

// Drops are a device's own counts of lost packets, of all traffic.
type Drops struct {
	// RxMissed found the NIC's buffer or ring full, and never reached the driver.
	RxMissed uint64
	// RxDropped and TxDropped were dropped by the driver or the kernel. Some
	// drivers include those that a socket counts too.
	RxDropped, TxDropped uint64
}

// Deferral keeps a receive queue's interrupt masked in favour of polling.
type Deferral struct {
	// Polls is napi_defer_hard_irqs: how many empty polls precede unmasking.
	Polls uint32
	// Timeout is gro_flush_timeout: the time between those polls.
	Timeout time.Duration
}
