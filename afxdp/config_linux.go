package afxdp

import (
	"cmp"
	"fmt"
	"math/bits"
	"os"

	"golang.org/x/sys/unix"
)

// Mode says who moves frames between the NIC and the socket's memory.
type Mode uint8

// The modes.
const (
	Auto     Mode = iota // zero-copy if the driver can, else copy
	ZeroCopy             // the NIC
	Copy                 // the kernel
)

// Sizes in bytes. Frame memory is cut into chunks, of which the kernel keeps
// the start as headroom when it receives.
const (
	smallChunk = 2048
	largeChunk = 4096
	// chunkSlack is left unused, because drivers allow for VLAN tags and the
	// frame check sequence, and some round a chunk's room down to 128 bytes.
	chunkSlack = 128

	// MaxSingleBufferBytes is the longest frame that needs no multi-buffer
	// support (Linux 6.6 and, for zero-copy, the driver's).
	MaxSingleBufferBytes = largeChunk - unix.XDP_PACKET_HEADROOM - chunkSlack
	maxFrameBytes        = 16384
)

const maxRingEntries = 1 << 16

// Config describes a socket. Only Ifindex is required.
type Config struct {
	// Ifindex is the interface, in the calling thread's network namespace.
	Ifindex int
	// Queue numbers a receive queue and a transmit queue, from 0. Where the
	// interface has only the former, the kernel silently sends nothing.
	Queue int
	// Mode defaults to Auto.
	Mode Mode
	// FrameBytes is the longest frame, Ethernet header included, up to 16384.
	// Zero selects 1514.
	FrameBytes int
	// MultiBuffer lets a frame span chunks. It is implied above
	// MaxSingleBufferBytes, and needs an XDP program loaded as xdp.frags.
	MultiBuffer bool
	// RxChunks is the number of receive buffers, up to 65536. A frame takes one
	// unless it is multi-buffer. Zero selects 8192. In zero-copy the NIC's own
	// ring is filled from them, so there must be more than it has entries.
	RxChunks int
	// TxFrames bounds the frames queued or in flight, up to 65536 chunks of 4096
	// bytes. Zero selects 1024.
	TxFrames int
	// TxChecksum asks for the NIC to finish checksums; see OffloadsChecksum.
	TxChecksum bool
	// BusyPoll makes Receive and Flush run the driver's poll loop. It needs
	// CAP_NET_ADMIN, and the device's interrupts deferred to have any effect.
	BusyPoll bool
}

// MemoryBytes returns how many bytes of memory a socket locks. With Auto that
// is what zero-copy takes, which is up to twice what copy mode does.
func (c Config) MemoryBytes() int {
	page := os.Getpagesize()
	return (c.withDefaults().layout().bytes() + page - 1) / page * page
}

func (c Config) withDefaults() Config {
	c.FrameBytes = cmp.Or(c.FrameBytes, 1514)
	c.RxChunks = cmp.Or(c.RxChunks, 8192)
	c.TxFrames = cmp.Or(c.TxFrames, 1024)
	c.MultiBuffer = c.MultiBuffer || c.FrameBytes > MaxSingleBufferBytes
	return c
}

func (c Config) check() error {
	switch l := c.layout(); {
	case c.Ifindex < 1 || c.Queue < 0:
		return fmt.Errorf("interface %d has no queue %d", c.Ifindex, c.Queue)
	case c.Mode > Copy:
		return fmt.Errorf("unknown mode %d", c.Mode)
	case c.FrameBytes < 1 || c.FrameBytes > maxFrameBytes:
		return fmt.Errorf("FrameBytes is %d, and must be 1 to %d", c.FrameBytes, maxFrameBytes)
	case c.RxChunks < 1 || c.RxChunks > maxRingEntries:
		return fmt.Errorf("RxChunks is %d, and must be 1 to %d", c.RxChunks, maxRingEntries)
	case c.TxFrames < 1 || c.TxFrames > maxRingEntries/l.slotChunks:
		return fmt.Errorf("TxFrames is %d, and must be 1 to %d", c.TxFrames, maxRingEntries/l.slotChunks)
	}
	return nil
}

// layout divides the frame memory: transmit slots first, then receive chunks.
// A slot is a run of chunks, so a long frame is built in one piece.
type layout struct {
	chunkBytes, slotChunks, txSlots, rxChunks int
}

func (c Config) layout() layout {
	l := layout{chunkBytes: largeChunk, slotChunks: 1, txSlots: c.TxFrames, rxChunks: c.RxChunks}
	if c.MultiBuffer {
		l.slotChunks = (c.FrameBytes + largeChunk - 1) / largeChunk
	} else if c.Mode == Copy && c.FrameBytes <= smallChunk-unix.XDP_PACKET_HEADROOM-chunkSlack {
		// Never in zero-copy: ixgbe, igb and igc round a chunk's room down to whole
		// KiB. A small one would hold 1024 bytes, and the host lose every longer frame.
		l.chunkBytes = smallChunk
	}
	return l
}

func (l layout) slotBytes() int { return l.slotChunks * l.chunkBytes }
func (l layout) txBytes() int   { return l.txSlots * l.slotBytes() }
func (l layout) bytes() int     { return l.txBytes() + l.rxChunks*l.chunkBytes }

// Each ring has room for every chunk of its direction, so none can overflow.
func (l layout) txEntries() int { return powerOfTwo(l.txSlots * l.slotChunks) }
func (l layout) rxEntries() int { return powerOfTwo(l.rxChunks) }

func powerOfTwo(atLeast int) int { return 1 << bits.Len(uint(atLeast-1)) }
