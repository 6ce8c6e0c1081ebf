// Package xdplink carries UDP datagrams through AF_XDP, with one link.Link for
// each queue of an interface. It exists on every system, but opens only
// on Linux.
//
// Packets that the XDP program leaves to the kernel still belong to their
// connections, so each port also needs a kernel socket that is read.
package xdplink

import (
	"errors"
	"time"
)

// ErrLockedMemory is Open's error when even the smallest rings cannot be locked.
var ErrLockedMemory = errors.New("over the limit on locked memory")

// GrowEvery is how often Device.Grow is worth calling.
const GrowEvery = time.Second

// Mode is how the sockets meet the driver.
type Mode string

// The modes, fastest first after Auto.
const (
	Auto     Mode = "auto"
	ZeroCopy Mode = "zerocopy"
	Copy     Mode = "copy"
	Generic  Mode = "generic"
)

// Sizes of IP packets, in bytes.
const (
	// OnePageMTU is an MTU at which every driver keeps a packet in one buffer.
	OnePageMTU = 3000
	// SingleBufferMTU is the largest at which the sockets do.
	SingleBufferMTU = 3698
	// MaxMTU is the largest that a Device carries.
	MaxMTU = 9000
)

// DeviceBudgetBytes bounds the frames of all queues together, unless there are
// so many that each is down to its minimum. The frames that fill a zero-copy
// NIC's own rings come on top.
const DeviceBudgetBytes = 256 << 20

// Capabilities is what Open needs, and CAP_IPC_LOCK for full-size rings, as
// setcap takes them.
const Capabilities = "cap_net_raw,cap_net_admin,cap_bpf,cap_ipc_lock"

// Options say how to open a Device. Settings of the interface that they change
// are put back by Close.
type Options struct {
	// Mode defaults to Auto.
	Mode Mode
	// BusyPoll defers the interface's interrupts, and has Recv poll the driver.
	BusyPoll bool
	// HardwareStamps turns on the NIC's receive stamps. Where the NIC or the
	// kernel has none, packets arrive without; Device.StampError says why.
	HardwareStamps bool
}

// ID names an interface throughout the machine. It is comparable.
type ID struct {
	namespace uint64
	index     int
}

// Kernel is what trying showed of the running kernel. Its version number would
// not tell, since distributions add features to old ones.
type Kernel struct {
	// SocketErr comes from making an AF_XDP socket, and LoadErr from loading the program.
	SocketErr, LoadErr error
	// NeedsPerfmon is set if the program does not load with Capabilities alone.
	NeedsPerfmon bool
	// MultiBuffer is set if frames may be longer than SingleBufferMTU.
	MultiBuffer bool
	// LeastLockedBytes is what the smallest socket takes.
	LeastLockedBytes uint64
}
