package probe

import (
	"context"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/capacity"
	"github.com/xdpudt/xdpudt/internal/tool/probe/gauge"
)

func (r *Receiver) measure(ctx context.Context, streams bool) (result Result, err error) {
	var stamps clock
	if streams {
		found, err := gauge.Measure(&streamPath{Receiver: r, done: ctx.Done(), began: time.Now(), clock: &stamps})
		if err != nil {
			return result, err
		}
		result = ResultOf(found)
	} else {
		arrivals, err := r.Trains()
		if err != nil {
			return result, err
		}
		result = resultOfTrains(stamps.read(arrivals))
	}
	stats := r.Stats()
	result.Path = PathIn(stats)
	result.Timestamps = stamps.source(result.Path)
	result.PacketBytes, result.Bytes, result.LostPackets = stats.MTU, stats.BytesReceived, stats.PacketsMissed
	result.Lossy = result.Lossy || !streams && 10*stats.PacketsMissed > stats.PacketsReceived
	return result, nil
}

func resultOfTrains(arrivals []capacity.Arrival) Result {
	var all capacity.Panel
	for _, a := range arrivals {
		all.Add(a)
	}
	return Result{
		Estimate: estimateOf(all.Aware.Estimate()), Method: ByTrains, Coalescence: coalescenceOf(all.Aware.Coalescence()),
		PairMedian: estimateOf(all.Median.Estimate()), PairMean: estimateOf(all.Mean.Estimate()),
	}
}

// PathIn is the way that most packets came in, which need not be Stats.Path, the way out.
func PathIn(s xdpudt.Stats) xdpudt.Path {
	if s.Paths.ReceivedXDP > s.Paths.ReceivedKernel {
		return xdpudt.PathXDP
	}
	return xdpudt.PathUDP
}

// KernelStamps names what stamps packets in the kernel when they come in by path.
func KernelStamps(path xdpudt.Path) xdpudt.StampSource {
	if path == xdpudt.PathXDP {
		return xdpudt.StampXDP
	}
	return xdpudt.StampSocket
}

// clock is one of an arrival's stamps. The zero value is yet to be chosen.
type clock uint8

// The clocks, nearest to the wire first.
const (
	hardwareClock clock = iota + 1
	kernelClock
	userClock
)

func (c clock) of(a xdpudt.Arrival) time.Duration {
	return [...]time.Duration{hardwareClock: a.Hardware, kernelClock: a.Kernel, userClock: a.User}[c]
}

// read returns the arrivals that c stamped. It first moves c on to a clock that
// stamped most of them.
func (c *clock) read(arrivals []xdpudt.Arrival) []capacity.Arrival {
	stamped := make([]capacity.Arrival, 0, len(arrivals))
	for *c = max(*c, hardwareClock); ; *c++ {
		for _, a := range arrivals {
			if a.At = c.of(a); a.At != 0 {
				stamped = append(stamped, a.Arrival)
			}
		}
		if 2*len(stamped) >= len(arrivals) || *c == userClock {
			return stamped
		}
		stamped = stamped[:0]
	}
}

func (c clock) source(in xdpudt.Path) xdpudt.StampSource {
	return [...]xdpudt.StampSource{xdpudt.StampUser, hardwareClock: xdpudt.StampHardware, kernelClock: KernelStamps(in), userClock: xdpudt.StampUser}[c]
}
