package netlab

import (
	"math/rand/v2"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/netpath"
)

const (
	crossBytes = 1500
	// crossMemory is how many cross packets are replayed after a silence.
	// Older ones have next to no effect on the queue.
	crossMemory = 2000
)

// crossTraffic loads a lane's queue with packets that are never delivered.
type crossTraffic struct {
	nextNanos float64 // fractional, so that rounding does not add up
	random    *rand.Rand
}

// offer puts in the packets that came before now.
func (c *crossTraffic) offer(cfg *WireConfig, to *netpath.Lane, now time.Duration) {
	if cfg.CrossLoad == 0 {
		c.nextNanos = float64(now)
		return
	}
	meanGap := crossBytes * 8e9 / to.Link.BitsPerSecond / cfg.CrossLoad
	c.nextNanos = max(c.nextNanos, float64(now)-crossMemory*meanGap)
	for c.nextNanos <= float64(now) {
		to.Load(time.Duration(c.nextNanos), crossBytes)
		if cfg.CrossConstant {
			c.nextNanos += meanGap
		} else {
			c.nextNanos += meanGap * c.random.ExpFloat64()
		}
	}
}
