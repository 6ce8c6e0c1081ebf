package survey

import (
	"context"
	"time"

	"github.com/xdpudt/xdpudt/capacity"
	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/lab/netpath"
	"github.com/xdpudt/xdpudt/internal/lab/sim"
	"github.com/xdpudt/xdpudt/internal/tool/probe"
)

// liveRange is the share either way that stands in for the range which a
// connection's estimate lacks.
const liveRange = 0.1

// Watch returns a Survey.Probe that reads a connection's own estimate, as
// Stats reports it at the end of a simulated transfer. The sender is held to load
// times the link's rate. The truth is the link's, policed or not.
func Watch(load float64) func(context.Context, Trial) (Outcome, error) {
	return func(ctx context.Context, t Trial) (Outcome, error) {
		var live capacity.Live
		var shown float64
		var readAt time.Duration
		r := probe.Result{Estimate: probe.Estimate{Basis: "not verified"}, Seconds: t.Duration.Seconds()}
		_, err := sim.Run(ctx, t.Scenario(t.Duration, sim.Flow{
			MaxBitsPerSecond: load * t.Path.Out.BitsPerSecond,
			Observe: func(a capacity.Arrival, _ time.Duration) {
				r.Bytes += uint64(a.Bytes)
				if live.Add(a); a.At >= readAt {
					if readAt = a.At + cc.SYN; live.Capacity() > 0 {
						shown = live.Verified()
					}
				}
			},
		}))
		if shown > 0 {
			r.Capacity, r.Low, r.High = &shown, new(shown*(1-liveRange)), new(shown*(1+liveRange))
		}
		t.Path.Out.Policer = netpath.Policer{}
		o := judge(t, r, err)
		o.live = true
		return o, ctx.Err()
	}
}
