package study

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/datapath/nic"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/tool/probe"
	"github.com/xdpudt/xdpudt/internal/tool/study/samples"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// Emulated is a rig of two namespaces and the emulated wire, all in this
// process. Host A sends, and B receives behind the wire's model of a NIC.
type Emulated struct {
	lab              *netlab.Lab
	wire             netlab.WireConfig
	sender, receiver *xdpudt.Endpoint
	server           string
	stop             context.CancelFunc
	serving          sync.WaitGroup
}

// OpenEmulated makes the rig. It takes root.
func OpenEmulated(wire netlab.WireConfig, mode xdpudt.XDPMode) (*Emulated, error) {
	if err := netlab.Available(); err != nil {
		return nil, fmt.Errorf("the emulated wire: %w; `xdpudt study --from FILE` needs no privileges", err)
	}
	wire.Precise = true
	l, err := netlab.NewEmulated(wire)
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	r := &Emulated{lab: l, wire: wire, stop: stop}
	if err := r.start(ctx, mode); err != nil {
		return nil, errors.Join(err, r.Close())
	}
	return r, nil
}

func (r *Emulated) start(ctx context.Context, mode xdpudt.XDPMode) (err error) {
	open := func(h *netlab.Host) (e *xdpudt.Endpoint, err error) {
		err = h.Do(func() (err error) {
			e, err = xdpudt.Open(netip.AddrPortFrom(h.IPv4, 0).String(), &xdpudt.Config{Interface: h.Dev, XDPMode: mode})
			return err
		})
		return e, err
	}
	if r.sender, err = open(r.lab.A); err != nil {
		return err
	}
	if r.receiver, err = open(r.lab.B); err != nil {
		return err
	}
	listener, err := r.sender.Listen()
	if err != nil {
		return err
	}
	r.server = listener.Addr().String()
	r.serving.Go(func() { probe.ServeAll(ctx, listener) })
	return nil
}

// Header implements Rig.
func (r *Emulated) Header() samples.Header {
	stats := r.receiver.Stats()
	return samples.Header{
		Origin: samples.OriginEmulated, Device: r.lab.B.Dev, Driver: "veth",
		Peer: fmt.Sprintf("a namespace behind an emulated wire of %s, with %.0f%% cross traffic",
			units.FormatRate(r.wire.BitsPerSecond), 100*r.wire.CrossLoad),
		Via:          fmt.Sprintf("AF_XDP (%s)", stats.XDPMode),
		KernelStamps: string(probe.KernelStamps(stats.Path)),
		CapacityKbit: samples.Some(int64(r.wire.BitsPerSecond / 1e3)), CapacitySource: "the emulated wire's rate",
	}
}

// Original implements Rig.
func (r *Emulated) Original() nic.Coalescing { return nic.Coalescing{} }

// Set implements Rig.
func (r *Emulated) Set(c nic.Coalescing) (nic.Coalescing, error) {
	return c, r.lab.Wire.Update(func(w *netlab.WireConfig) {
		w.Coalescing = netlab.Coalescing{Hold: time.Duration(c.RxUsecs) * time.Microsecond, Frames: int(c.RxFrames), Adaptive: c.Adaptive}
	})
}

// Dial implements Rig.
func (r *Emulated) Dial(ctx context.Context) (conn *xdpudt.Conn, err error) {
	return r.receiver.Dial(ctx, r.server)
}

// Close implements Rig.
func (r *Emulated) Close() (err error) {
	r.stop()
	for _, e := range []*xdpudt.Endpoint{r.receiver, r.sender} {
		if e != nil {
			err = errors.Join(err, e.Close())
		}
	}
	r.serving.Wait()
	return errors.Join(err, r.lab.Close())
}
