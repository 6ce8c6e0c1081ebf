package xdplink

import (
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
)

// size gives each queue its share of budgetBytes. smallest reports that a
// lower budget would make no difference.
func (i iface) size(cfg afxdp.Config, budgetBytes int) (sized afxdp.Config, smallest bool) {
	for cfg.RxChunks = rxChunks; ; cfg.RxChunks -= max(cfg.RxChunks/8, minRxChunks) {
		cfg.RxChunks = max(cfg.RxChunks, minRxChunks)
		cfg.TxFrames = min(max(cfg.RxChunks/8, minTxFrames), txFrames)
		if i.driver == "veth" {
			cfg.TxFrames = min(cfg.TxFrames, vethTxFrames)
		}
		if smallest = cfg.RxChunks == minRxChunks; smallest || cfg.MemoryBytes() <= budgetBytes/i.queues {
			return cfg, smallest
		}
	}
}

// lockableBytes returns the limit on locked memory. It is shared by all of the
// user's processes, so a device takes half of it at most.
func lockableBytes() int {
	limit := unix.Rlimit{Cur: DeviceBudgetBytes}
	_ = unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit)
	return int(min(limit.Cur, DeviceBudgetBytes))
}
