package transport

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

const (
	// checksPerTimeout is how often the connections are checked in the shortest
	// PeerTimeout. One that is overdue by overdueShare of its own gets a keep-alive.
	checksPerTimeout, overdueShare = 4, 16
	// The time between two checks stays within these.
	minCheckPeriod, maxCheckPeriod = 50 * time.Millisecond, 2500 * time.Millisecond
)

// keepAliveTimer speaks for connections that their loop does not get round to, as
// the kernel does for TCP. A goroutine that a packet wakes queues behind all
// others, which is 10 s if a thousand are computing. One that a timer starts runs
// next. It takes neither a connection's lock nor an endpoint's, and wakes no loop.
type keepAliveTimer struct {
	period atomic.Int64 // zero while there is no endpoint

	mu        sync.Mutex
	timer     *time.Timer
	endpoints map[time.Duration]int // by the period that they need
}

// count adds an endpoint, or with -1 removes it.
func (k *keepAliveTimer) count(peerTimeout time.Duration, change int) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.timer == nil {
		k.timer, k.endpoints = time.AfterFunc(maxCheckPeriod, k.check), map[time.Duration]int{}
	}
	period := min(max(peerTimeout/checksPerTimeout, minCheckPeriod), maxCheckPeriod)
	k.endpoints[period] += change
	if k.endpoints[period] == 0 {
		delete(k.endpoints, period)
	}
	if len(k.endpoints) == 0 {
		k.period.Store(0)
		return
	}
	shortest := slices.Min(slices.Collect(maps.Keys(k.endpoints)))
	if before := k.period.Swap(int64(shortest)); before == 0 || int64(shortest) < before {
		k.timer.Reset(shortest)
	}
}

func (k *keepAliveTimer) check() {
	period := k.period.Load()
	if period == 0 {
		return
	}
	k.timer.Reset(time.Duration(period))
	now := mono.Now()
	for c := range process.conns.all() {
		if now-time.Duration(c.dueAt.Load()) > c.endpoint.cfg.PeerTimeout/overdueShare {
			_ = c.sendKeepAlive()
		}
	}
}

// sendKeepAlive sends plain UDT's, by the kernel. It does not need mu.
func (c *Conn) sendKeepAlive() error {
	var packet [wire.HeaderBytes]byte
	wire.Header{Lead: uint32(wire.KindKeepAlive), Dest: c.peerID}.Put(&packet)
	path := c.addrs.Load()
	return c.endpoint.sendNow(path.local, path.remote, wire.AppendPad(packet[:]))
}
