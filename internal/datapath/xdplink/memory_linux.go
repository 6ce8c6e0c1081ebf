package xdplink

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/afxdp"
)

const (
	// rxChunks lets a loop be off the CPU for 16 ms at 500,000 packets a second.
	rxChunks, minRxChunks = 8192, 128
	txFrames, minTxFrames = 1024, 32
	// vethTxFrames stays under the 256 packets that a veth peer holds. A full
	// peer then holds us back, where it would otherwise drop.
	vethTxFrames = 224
	// assumedRxRing stands in for a ring whose size the driver does not tell.
	assumedRxRing = 2048
	// transitChunks covers those in neither ring: the batch that a loop is
	// reading, and one that the driver has yet to publish.
	transitChunks = 2 * maxBatch
)

// reservedChunks is how many of a socket's receive buffers our packets may never
// hold. In zero-copy the NIC's ring is filled from them, for all of the host's
// traffic, and ice fills it wholly or not at all.
func (i iface) reservedChunks(mode afxdp.Mode) int {
	if mode != afxdp.ZeroCopy {
		return 0
	}
	return cmp.Or(i.rxRing, assumedRxRing) + transitChunks
}

// size gives each queue its share of budgetBytes, and its reserve on top, which
// takes the place of the driver's own buffers. smallest reports that a lower
// budget would make no difference.
func (i iface) size(cfg afxdp.Config, budgetBytes int) (sized afxdp.Config, smallest bool) {
	for cfg.RxChunks = rxChunks; ; cfg.RxChunks -= max(cfg.RxChunks/8, minRxChunks) {
		cfg.RxChunks = max(cfg.RxChunks, minRxChunks)
		cfg.TxFrames = min(max(cfg.RxChunks/8, minTxFrames), txFrames)
		if i.driver == "veth" {
			cfg.TxFrames = min(cfg.TxFrames, vethTxFrames)
		}
		if smallest = cfg.RxChunks == minRxChunks; smallest || cfg.MemoryBytes() <= budgetBytes/i.queues {
			cfg.RxChunks += i.reservedChunks(cfg.Mode)
			return cfg, smallest
		}
	}
}

// lockableBytes returns the limit on locked memory.
func lockableBytes() int {
	limit := unix.Rlimit{Cur: math.MaxInt}
	_ = unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit)
	return int(min(limit.Cur, math.MaxInt))
}

// openSockets binds every queue or none, with less memory if the limit on locked
// memory demands it. That is shared by all of the user's processes, so a device
// that does not fit at full size takes half of it, or else the least that works.
func (d *Device) openSockets(cfg afxdp.Config) error {
	budget, patience := DeviceBudgetBytes, time.Now().Add(time.Second)
	if d.rehearsal {
		budget = 0
	}
	for {
		sized, smallest := d.iface.size(cfg, budget)
		need := int64(d.iface.queues) * int64(sized.MemoryBytes())
		// Asking the kernel for what cannot fit would restart zero-copy queues for nothing.
		hopeless := need > int64(lockableBytes()) && !Holds(unix.CAP_IPC_LOCK)
		if !hopeless {
			if err := d.bindQueues(sized); !errors.Is(err, unix.ENOBUFS) {
				return err
			}
			time.Sleep(20 * time.Millisecond) // the kernel takes a while to unlock a closed socket's memory
		}
		if smallest && (hopeless || time.Now().After(patience)) {
			return fmt.Errorf("lock %d KiB of frames for %d queues: %w", need>>10, d.iface.queues, ErrLockedMemory)
		}
		budget = min(budget/2, lockableBytes()/2)
	}
}

func (d *Device) bindQueues(cfg afxdp.Config) error {
	d.sockets = cfg
	for number := range d.iface.queues {
		q, err := d.bindQueue(number)
		if err != nil {
			err = errors.Join(err, d.closeSockets())
			d.queues = nil
			return err
		}
		d.queues = append(d.queues, q)
	}
	return nil
}

func (d *Device) bindQueue(number int) (*queue, error) {
	cfg := d.sockets
	cfg.Queue = number
	socket, err := afxdp.Open(cfg)
	if err != nil {
		return nil, err
	}
	q := &queue{socket: socket, offload: socket.OffloadsChecksum()}
	q.room, q.frameChunks = cfg.RxChunks-d.iface.reservedChunks(cfg.Mode), 1
	if cfg.MultiBuffer {
		const leastChunkRoom = 3072 // with a driver that rounds down to whole KiB
		q.frameChunks += cfg.FrameBytes / leastChunkRoom
	}
	return q, nil
}
