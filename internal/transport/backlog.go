package transport

import (
	"bytes"
	"slices"
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/datapath/mpsc"
)

const (
	// maxBacklogBytes is what a kernel socket is asked to hold, and so more than peers have credit for.
	maxBacklogBytes = 16 << 20
	// packetCostBytes is about what a packet takes in a backlog besides its data.
	packetCostBytes = 256
)

// backlog holds work for whoever next has some lock, like a Linux socket's. To
// add to it takes no lock.
type backlog struct {
	work  mpsc.Queue[func(now time.Duration)]
	bytes atomic.Int64
}

// add reports whether the backlog was empty.
func (b *backlog) add(f func(now time.Duration)) (first bool) {
	return b.work.Push(&mpsc.Node[func(time.Duration)]{Value: f})
}

// addPackets adds a call of f with a copy of packets. If there is no room it counts them in drops.
func (b *backlog) addPackets(packets []link.Packet, drops *atomic.Uint64, f func(time.Duration, []link.Packet)) (first bool) {
	if b.bytes.Load() > maxBacklogBytes {
		drops.Add(uint64(len(packets)))
		return false
	}
	kept, cost := slices.Clone(packets), int64(0)
	for i := range kept {
		kept[i].Data = bytes.Clone(kept[i].Data)
		cost += int64(len(kept[i].Data)) + packetCostBytes
	}
	b.bytes.Add(cost)
	return b.add(func(now time.Duration) {
		f(now, kept)
		b.bytes.Add(-cost)
	})
}

func (b *backlog) empty() bool { return b.work.Empty() }

// run does the work in order.
func (b *backlog) run() {
	b.work.Drain(func(f func(time.Duration)) { f(mono.Now()) })
}
