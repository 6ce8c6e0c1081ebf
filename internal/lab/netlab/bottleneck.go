package netlab

import (
	"math/rand/v2"
	"time"
)

const (
	crossBytes = 1500
	// crossMemory is how many cross packets are replayed after a silence.
	// Older ones have next to no effect on the queue.
	crossMemory = 2000
)

// bottleneck is a drop-tail queue in front of a link, with cross traffic. It
// holds no packets: a FIFO link is fully described by when it next falls idle.
// Times are nanoseconds, in floating point so that rounding does not add up.
type bottleneck struct {
	idleAt    float64
	nextCross float64
	rng       *rand.Rand
}

// admit offers a packet, and returns how long it waits and when its last bit
// leaves. Calls come in order of time.
func (b *bottleneck) admit(cfg *WireConfig, at time.Duration, ipBytes int) (wait, leaves time.Duration, ok bool) {
	if cfg.BitsPerSecond == 0 {
		return 0, at, true
	}
	b.addCross(cfg, float64(at))
	waited, ok := b.enqueue(cfg, float64(at), ipBytes)
	return time.Duration(waited), time.Duration(b.idleAt), ok
}

func (b *bottleneck) enqueue(cfg *WireConfig, at float64, ipBytes int) (wait float64, ok bool) {
	wait = max(b.idleAt-at, 0)
	if wait > float64(cfg.Queue) {
		return 0, false
	}
	b.idleAt = at + wait + sendNanos(cfg, ipBytes)
	return wait, true
}

func (b *bottleneck) addCross(cfg *WireConfig, until float64) {
	if cfg.CrossLoad == 0 {
		b.nextCross = until
		return
	}
	meanGap := sendNanos(cfg, crossBytes) / cfg.CrossLoad
	b.nextCross = max(b.nextCross, until-crossMemory*meanGap)
	for b.nextCross <= until {
		b.enqueue(cfg, b.nextCross, crossBytes)
		if cfg.CrossConstant {
			b.nextCross += meanGap
		} else {
			b.nextCross += meanGap * b.rng.ExpFloat64()
		}
	}
}

func sendNanos(cfg *WireConfig, bytes int) float64 { return float64(bytes) * 8e9 / cfg.BitsPerSecond }
