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
	path := &connPath{Receiver: r, done: ctx.Done(), began: time.Now(), clock: &stamps}
	if streams {
		result, err = WithStreams(path)
	} else {
		result, err = WithTrains(path)
	}
	if err != nil {
		return Result{}, err
	}
	stats := r.Stats()
	result.Path = PathIn(stats)
	result.Timestamps = stamps.source(result.Path)
	result.PacketBytes, result.Bytes, result.LostPackets = stats.MTU, stats.BytesReceived, stats.PacketsMissed
	result.Lossy = result.Lossy || !streams && 10*stats.PacketsMissed > stats.PacketsReceived
	return result, nil
}

// WithStreams loads the path, and returns all of a Result that the arrivals alone decide.
func WithStreams(path gauge.Path) (Result, error) {
	found, err := gauge.Measure(path)
	return resultOf(found, ByStreams), err
}

// WithTrains is like WithStreams, but leaves the path's other traffic alone.
func WithTrains(path gauge.TrainPath) (Result, error) {
	found, err := gauge.MeasureLightly(path)
	return resultOf(found, ByTrains), err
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
