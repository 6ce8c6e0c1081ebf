package afxdp

import (
	"errors"
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	hugePageBytes = 2 << 20
	// bindPatience covers the kernel's deferred release of a queue's last socket.
	bindPatience = 2 * time.Second
	// A busy poll lasts up to this many microseconds, and takes this many packets.
	busyPollMicros, busyPollBudget = 20, 64
)

// allocate maps n bytes, on huge pages if the system has any to give.
func (s *Socket) allocate(n int) ([]byte, error) {
	const access, private = unix.PROT_READ | unix.PROT_WRITE, unix.MAP_PRIVATE | unix.MAP_ANONYMOUS
	rounded := (n + hugePageBytes - 1) &^ (hugePageBytes - 1)
	if n >= hugePageBytes {
		if mem, err := unix.Mmap(-1, 0, rounded, access, private|unix.MAP_HUGETLB|unix.MAP_HUGE_2MB); err == nil {
			s.mappings = append(s.mappings, mem)
			return mem[:n], nil
		}
	}
	mem, err := unix.Mmap(-1, 0, n+hugePageBytes, access, private)
	if err != nil {
		return nil, err
	}
	s.mappings = append(s.mappings, mem)
	// Transparent huge pages need an aligned range, and are only a wish.
	aligned := mem[-uintptr(unsafe.Pointer(&mem[0]))&(hugePageBytes-1):][:n]
	_ = unix.Madvise(aligned, unix.MADV_HUGEPAGE)
	return aligned, nil
}

func (s *Socket) registerMemory() (err error) {
	size := s.cfg.MemoryBytes()
	if s.mem, err = s.allocate(size); err != nil {
		return fmt.Errorf("allocate %d KiB of frames: %w", size>>10, err)
	}
	reg := unix.XDPUmemReg{
		Addr: uint64(uintptr(unsafe.Pointer(&s.mem[0]))),
		Len:  uint64(size),
		Size: uint32(s.layout.chunkBytes),
	}
	// Only the first chunk of a slot has room for metadata.
	if s.cfg.TxChecksum && !s.cfg.MultiBuffer && offersChecksum(s.cfg) {
		withMetadata := reg
		withMetadata.Flags, withMetadata.Tx_metadata_len = unix.XDP_UMEM_TX_METADATA_LEN, metadataBytes
		if s.register(&withMetadata) == nil {
			s.frameOffset = metadataBytes
			return nil
		}
	}
	if err := s.register(&reg); err != nil {
		return fmt.Errorf("lock %d KiB of frames: %w", size>>10, err)
	}
	return nil
}

func (s *Socket) register(reg *unix.XDPUmemReg) error {
	raw := unsafe.String((*byte)(unsafe.Pointer(reg)), unsafe.Sizeof(*reg))
	return unix.SetsockoptString(s.fd, unix.SOL_XDP, unix.XDP_UMEM_REG, raw)
}

func (s *Socket) mapRings() error {
	var at unix.XDPMmapOffsets
	if err := getOption(s.fd, unix.XDP_MMAP_OFFSETS, &at); err != nil {
		return fmt.Errorf("read the layout of AF_XDP rings: %w", err)
	}
	rx, tx := s.layout.rxEntries(), s.layout.txEntries()
	if err := errors.Join(
		mapRing(s, &s.rx, unix.XDP_RX_RING, unix.XDP_PGOFF_RX_RING, at.Rx, rx),
		mapRing(s, &s.fill, unix.XDP_UMEM_FILL_RING, unix.XDP_UMEM_PGOFF_FILL_RING, at.Fr, rx),
		mapRing(s, &s.tx, unix.XDP_TX_RING, unix.XDP_PGOFF_TX_RING, at.Tx, tx),
		mapRing(s, &s.completion, unix.XDP_UMEM_COMPLETION_RING, unix.XDP_UMEM_PGOFF_COMPLETION_RING, at.Cr, tx),
	); err != nil {
		return fmt.Errorf("make AF_XDP rings: %w", err)
	}
	// A zero-copy driver takes its first buffers during bind.
	s.initReceiver()
	s.initTransmitter()
	return nil
}

func mapRing[T uint64 | unix.XDPDesc](s *Socket, r *ring[T], option int, page int64, at unix.XDPRingOffset, entries int) error {
	if err := unix.SetsockoptInt(s.fd, unix.SOL_XDP, option, entries); err != nil {
		return err
	}
	var entry T
	size := int(at.Desc) + entries*int(unsafe.Sizeof(entry))
	mem, err := unix.Mmap(s.fd, page, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return err
	}
	s.mappings = append(s.mappings, mem)
	*r = ringAt[T](mem, at, entries)
	return nil
}

func (s *Socket) bind() error {
	addr := unix.SockaddrXDP{Ifindex: uint32(s.cfg.Ifindex), QueueID: uint32(s.cfg.Queue), Flags: unix.XDP_USE_NEED_WAKEUP}
	addr.Flags |= [...]uint16{Auto: 0, ZeroCopy: unix.XDP_ZEROCOPY, Copy: unix.XDP_COPY}[s.cfg.Mode]
	if s.cfg.MultiBuffer {
		addr.Flags |= unix.XDP_USE_SG
	}
	err := unix.Bind(s.fd, &addr)
	for deadline := time.Now().Add(bindPatience); errors.Is(err, unix.EBUSY) && time.Now().Before(deadline); {
		time.Sleep(2 * time.Millisecond)
		err = unix.Bind(s.fd, &addr)
	}
	if err != nil {
		return fmt.Errorf("bind AF_XDP socket to queue %d: %w", s.cfg.Queue, err)
	}
	var options uint32
	if err := getOption(s.fd, unix.XDP_OPTIONS, &options); err != nil {
		return fmt.Errorf("read the AF_XDP socket's mode: %w", err)
	}
	s.zeroCopy = options&unix.XDP_OPTIONS_ZEROCOPY != 0
	s.offloadsChecksum = s.zeroCopy && s.frameOffset != 0
	return nil
}

func (s *Socket) tune() error {
	// These two only save system calls in copy mode, so a refusal is no error.
	// The budget came with Linux 6.17. The buffer is charged for each frame in
	// flight, with its overhead, and should not fill before the frames run out.
	_ = unix.SetsockoptInt(s.fd, unix.SOL_XDP, unix.XDP_MAX_TX_SKB_BUDGET, s.layout.txEntries())
	if bytes := 2 * s.layout.txBytes(); unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, bytes) != nil {
		_ = unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_SNDBUF, bytes)
	}
	if !s.cfg.BusyPoll {
		return nil
	}
	for _, option := range [][2]int{
		{unix.SO_PREFER_BUSY_POLL, 1}, {unix.SO_BUSY_POLL, busyPollMicros}, {unix.SO_BUSY_POLL_BUDGET, busyPollBudget},
	} {
		if err := unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, option[0], option[1]); err != nil {
			return fmt.Errorf("turn on busy polling, which needs Linux 5.11 and CAP_NET_ADMIN: %w", err)
		}
	}
	return nil
}
