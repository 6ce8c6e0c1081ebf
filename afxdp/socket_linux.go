package afxdp

import (
	"errors"
	"fmt"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Socket is an AF_XDP socket with its rings and frame memory. Stats is safe for
// concurrent use. The other methods are for one goroutine at a time.
type Socket struct {
	receiver
	transmitter
	mem    []byte
	kernel waker
	cfg    Config
	layout layout

	zeroCopy, offloadsChecksum bool

	mu       sync.Mutex // orders Stats and Close
	fd       int        // -1 once closed
	mappings [][]byte
	counted  unix.XDPStatistics // the kernel's last reading
}

// Stats are a socket's totals since Open.
type Stats struct {
	// RxDropped frames found no buffer, or were too long.
	RxDropped uint64
	// RxStarved counts the times that the kernel found no free buffer. A
	// zero-copy NIC then drops by itself, which RxDropped does not show.
	RxStarved uint64
	// TxDropped frames were refused by a device that was full or had no carrier.
	TxDropped uint64
	// Invalid descriptors were rejected by the kernel.
	Invalid uint64
}

// Open binds a socket to a queue, which needs CAP_NET_RAW. An error wraps
// ENOBUFS if Config.MemoryBytes is over the limit on locked memory, EOPNOTSUPP
// if the driver lacks zero-copy, and EBUSY if the queue has another socket.
func Open(cfg Config) (*Socket, error) {
	cfg = cfg.withDefaults()
	if err := cfg.check(); err != nil {
		return nil, fmt.Errorf("open AF_XDP socket: %w", err)
	}
	if cfg.Mode != Auto {
		return open(cfg)
	}
	// The two modes cut their memory differently, so each has a socket of its own.
	if features, known := declared(cfg.Ifindex); !known || features.ZeroCopy {
		cfg.Mode = ZeroCopy
		if s, err := open(cfg); err == nil || errors.Is(err, unix.EBUSY) {
			return s, err
		}
	}
	cfg.Mode = Copy
	return open(cfg)
}

func open(cfg Config) (*Socket, error) {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open AF_XDP socket: %w", err)
	}
	s := &Socket{cfg: cfg, layout: cfg.layout(), fd: fd, kernel: socketWaker(fd)}
	for _, step := range []func() error{s.registerMemory, s.mapRings, s.bind, s.tune} {
		if err := step(); err != nil {
			return nil, errors.Join(err, s.Close())
		}
	}
	return s, nil
}

// FD returns the descriptor, to poll and to put in an XSKMAP.
func (s *Socket) FD() int { return s.fd }

// ZeroCopy reports whether the kernel says that the socket is zero-copy.
func (s *Socket) ZeroCopy() bool { return s.zeroCopy }

// OffloadsChecksum reports whether CommitChecksum may be used. That takes
// Config.TxChecksum, single-buffer zero-copy, and a driver that declares it.
func (s *Socket) OffloadsChecksum() bool { return s.offloadsChecksum }

// Stats returns the totals. After Close they are the final ones.
func (s *Socket) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.readCounters()
	return Stats{
		RxDropped: s.counted.Rx_dropped + s.counted.Rx_ring_full + s.oversize.Load(),
		RxStarved: s.counted.Rx_fill_ring_empty_descs,
		TxDropped: s.txDrops.Load(),
		Invalid:   s.counted.Rx_invalid_descs + s.counted.Tx_invalid_descs,
	}
}

func (s *Socket) readCounters() {
	if s.fd >= 0 {
		// This cannot fail on an open socket, and the last reading would stand.
		_ = getOption(s.fd, unix.XDP_STATISTICS, &s.counted)
	}
}

// Close frees the socket and its memory. No frame may be touched afterwards,
// and only Stats and Close may be called.
func (s *Socket) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.fd < 0 {
		return nil
	}
	s.readCounters()
	err := unix.Close(s.fd)
	for _, mapping := range s.mappings { // a mapped ring would keep the queue bound
		err = errors.Join(err, unix.Munmap(mapping))
	}
	s.fd, s.mappings, s.mem = -1, nil, nil
	s.rx, s.tx = ring[unix.XDPDesc]{}, ring[unix.XDPDesc]{}
	s.fill, s.completion = ring[uint64]{}, ring[uint64]{}
	return err
}

func getOption[T uint32 | unix.XDPStatistics | unix.XDPMmapOffsets](fd, name int, value *T) error {
	size := uint32(unsafe.Sizeof(*value))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_XDP, uintptr(name),
		uintptr(unsafe.Pointer(value)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return errno
	}
	return nil
}
