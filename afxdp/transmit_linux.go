package afxdp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/datapath/prefetch"
)

// Errors of Flush.
var (
	// ErrDown means that the interface is down. The frames stay queued, and a
	// Flush after it is up again sends them.
	ErrDown = errors.New("the interface is down")
	// ErrGone means that the interface was removed, which is final.
	ErrGone = errors.New("the interface was removed")
)

// metadataBytes precede each frame when checksums are offloaded. They hold the
// kernel's struct xsk_tx_metadata.
const metadataBytes = 24

// transmitter is the sending half of a Socket.
type transmitter struct {
	tx         ring[unix.XDPDesc]
	completion ring[uint64]
	// free is a stack of slot offsets: the last used is the likeliest to be cached.
	free []uint32
	// unfinished counts each slot's descriptors that have not completed. It is
	// nil if slots are single chunks.
	unfinished []uint8
	// frameOffset is where a frame starts in its slot.
	frameOffset uint32
	// queued is set while the kernel may not have taken all descriptors.
	queued  bool
	txDrops atomic.Uint64
}

func (s *Socket) initTransmitter() {
	s.free = make([]uint32, s.layout.txSlots)
	for i := range s.free {
		s.free[len(s.free)-1-i] = uint32(i * s.layout.slotBytes())
	}
	if s.layout.slotChunks > 1 {
		s.unfinished = make([]uint8, s.layout.txSlots)
	}
}

// Reserve returns Config.FrameBytes of memory for the next frame, with stale
// contents. It returns nil if all frames are queued or in flight: Flush, and
// try again. Until Commit, no other frame is reserved and Flush is not called.
func (s *Socket) Reserve() []byte {
	if len(s.free) == 0 {
		if s.reap(); len(s.free) == 0 {
			return nil
		}
	}
	start := int(s.free[len(s.free)-1] + s.frameOffset)
	return s.mem[start : start+s.cfg.FrameBytes : start+s.cfg.FrameBytes]
}

// Commit queues the first n bytes of the reserved frame for Flush. It panics if
// n is not within 1 to Config.FrameBytes, as slicing would.
func (s *Socket) Commit(n int) { s.commit(n, 0) }

// CommitChecksum is Commit for a frame whose UDP or TCP checksum the NIC is to
// finish. That header begins at start, and its checksum field, offset bytes
// further on, holds the pseudo-header's sum. It panics unless OffloadsChecksum.
func (s *Socket) CommitChecksum(n, start, offset int) {
	if !s.offloadsChecksum {
		panic("afxdp: CommitChecksum on a socket that does not offload checksums")
	}
	metadata := s.mem[s.free[len(s.free)-1]:][:metadataBytes]
	binary.NativeEndian.PutUint64(metadata, unix.XDP_TXMD_FLAGS_CHECKSUM)
	binary.NativeEndian.PutUint16(metadata[8:], uint16(start))
	binary.NativeEndian.PutUint16(metadata[10:], uint16(offset))
	s.commit(n, unix.XDP_TX_METADATA)
}

func (s *Socket) commit(n int, options uint32) {
	if n < 1 || n > s.cfg.FrameBytes {
		// The kernel would skip the descriptor and never give the frame back.
		panic("afxdp: Commit of a length outside the reserved frame")
	}
	slot := s.free[len(s.free)-1]
	s.free = s.free[:len(s.free)-1]
	if ahead := len(s.free) - prefetch.Frames; s.zeroCopy && ahead >= 0 {
		prefetch.ForWrite(s.mem[s.free[ahead]+s.frameOffset:][:min(n, largeChunk)])
	}
	addr := uint64(slot + s.frameOffset)
	if s.unfinished != nil {
		s.unfinished[slot/uint32(s.layout.slotBytes())] = uint8((n + largeChunk - 1) / largeChunk)
		for ; n > largeChunk; n -= largeChunk {
			s.tx.push(unix.XDPDesc{Addr: addr, Len: largeChunk, Options: unix.XDP_PKT_CONTD})
			addr += largeChunk
		}
	}
	s.tx.push(unix.XDPDesc{Addr: addr, Len: uint32(n), Options: options})
	s.queued = true
}

// reap frees the frames that the kernel has finished with.
func (s *Socket) reap() {
	end := s.completion.producer.Load()
	if end == s.completion.next {
		return
	}
	for s.completion.next != end {
		offset := uint32(s.completion.pop())
		if s.unfinished == nil {
			s.free = append(s.free, offset&^uint32(s.layout.chunkBytes-1))
			continue
		}
		slot := offset / uint32(s.layout.slotBytes())
		if s.unfinished[slot]--; s.unfinished[slot] == 0 {
			s.free = append(s.free, slot*uint32(s.layout.slotBytes()))
		}
	}
	s.completion.consumer.Store(end)
}

// Flush hands the committed frames to the kernel. If pending is true, some are
// still queued or no frame is free, and Flush should be called again shortly.
// Any error but ErrDown is final.
func (s *Socket) Flush() (pending bool, err error) {
	if s.queued {
		s.tx.producer.Store(s.tx.next)
		if s.zeroCopy {
			err = s.wakeDriver()
		} else {
			err = s.copyOut()
		}
	} else if s.zeroCopy && len(s.free) == 0 {
		err = s.wakeDriver() // some drivers complete frames only when woken
	}
	s.reap()
	return err == nil && (s.queued || len(s.free) == 0), err
}

// wakeDriver prods a zero-copy driver, which then sends in its own time.
func (s *Socket) wakeDriver() error {
	var errno unix.Errno
	if s.cfg.BusyPoll || s.tx.needsWakeup() {
		errno = s.kernel.wakeTx()
	}
	s.queued = s.tx.consumer.Load() != s.tx.next
	return sendError(errno)
}

// copyOut sends in copy mode, where the work is done inside the system call.
// It repeats the call for as long as each gets somewhere.
func (s *Socket) copyOut() error {
	for range len(s.tx.entries) + 1 {
		taken := s.tx.consumer.Load()
		switch errno := s.kernel.wakeTx(); errno {
		case 0:
			s.queued = false
			return nil
		case unix.EBUSY: // the device dropped one frame
			s.txDrops.Add(1)
		case unix.EAGAIN: // the call's budget is spent, or the device is busy
			if s.tx.consumer.Load() == taken {
				return nil
			}
		default:
			return sendError(errno)
		}
	}
	return nil
}

func sendError(errno unix.Errno) error {
	switch errno {
	case 0, unix.EAGAIN, unix.EBUSY, unix.EINTR, unix.ENOBUFS, unix.ENOMEM:
		return nil
	case unix.ENETDOWN:
		return ErrDown
	case unix.ENXIO:
		return ErrGone
	case unix.EINVAL:
		return fmt.Errorf("AF_XDP transmit: %w (zero-copy needs a native XDP program on the interface)", errno)
	default:
		return fmt.Errorf("AF_XDP transmit: %w", errno)
	}
}
