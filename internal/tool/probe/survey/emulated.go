package survey

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/netpath"
	"github.com/xdpudt/xdpudt/internal/tool/probe"
)

// OnTheWire is what two cores can emulate while a probe overdrives it.
var OnTheWire = netpath.Bounds{LeastRate: 1e6, MostRate: 600e6, LeastRTT: netpath.Everywhere.LeastRTT, MostRTT: netpath.Everywhere.MostRTT}

// Emulate probes the trial's path with real packets, by AF_XDP between two network
// namespaces. It takes root. The wire has no model of the sender's NIC.
func Emulate(ctx context.Context, t Trial) (_ Outcome, err error) {
	if err := netlab.Available(); err != nil {
		return Outcome{}, fmt.Errorf("the emulated wire: %w", err)
	}
	t.NICFactor = 0
	lab, err := netlab.NewEmulated(netlab.WireConfig{
		Path: &t.Path, Seed: t.Seed, MTU: t.PacketBytes, CrossLoad: t.crossRate() / t.Path.Out.BitsPerSecond,
		Coalescing: netlab.Coalescing{Hold: t.Hold, Frames: t.Frames},
	})
	if err != nil {
		return Outcome{}, err
	}
	defer func() { err = errors.Join(err, lab.Close()) }()
	var ends [2]*xdpudt.Endpoint
	for i, h := range []*netlab.Host{lab.A, lab.B} {
		if err := h.Do(func() (err error) {
			ends[i], err = xdpudt.Open(netip.AddrPortFrom(h.IPv4, 0).String(), &xdpudt.Config{Interface: h.Dev})
			return err
		}); err != nil {
			return Outcome{}, err
		}
		defer ends[i].Close()
	}
	listener, err := ends[1].Listen()
	if err != nil {
		return Outcome{}, err
	}
	go probe.ServeAll(ctx, listener) // until the endpoint closes

	var result probe.Result
	began := time.Now()
	conn, failure := ends[0].Dial(ctx, listener.Addr().String())
	if failure == nil {
		result, failure = probe.Run(ctx, conn, probe.Options{Load: t.Load})
	}
	result.Seconds = time.Since(began).Seconds() // as the path's own times count
	return judge(t, result, failure), ctx.Err()
}
