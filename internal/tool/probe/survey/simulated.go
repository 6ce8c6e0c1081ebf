package survey

import (
	"context"
	"time"

	"github.com/xdpudt/xdpudt/capacity"
	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/lab/netpath"
	"github.com/xdpudt/xdpudt/internal/lab/sim"
	"github.com/xdpudt/xdpudt/internal/tool/probe"
	"github.com/xdpudt/xdpudt/internal/tool/probe/gauge"
)

// perPacket is the simulated receiver's time for a packet within a batch.
const perPacket = 200 * time.Nanosecond

// Scenario puts one flow on the trial's path.
func (t Trial) Scenario(duration time.Duration, flow sim.Flow) sim.Scenario {
	flow.PacketBytes, flow.NICBitsPerSecond = t.PacketBytes, t.NICFactor*t.Path.Out.BitsPerSecond
	flow.Coalescing = sim.Coalescing{Hold: t.Hold, Frames: t.Frames, PerPacket: perPacket}
	s := sim.Over(t.Path, duration, flow)
	s.Seed = t.Seed
	if t.Policed() {
		// The policer is a link of its own, since it does not count other people's traffic.
		s.Links = append(s.Links, sim.Link{Policer: t.Path.Out.Policer})
		s.Links[0].Policer, s.Flows[0].Route = netpath.Policer{}, []int{2, 0}
	}
	if t.CrossShare > 0 {
		s.Cross = []sim.Cross{{BitsPerSecond: t.crossRate(), PacketBytes: t.PacketBytes, Poisson: true}}
	}
	return s
}

// simulated is a gauge.Path and a gauge.TrainPath in virtual time. The packets cross
// it in the real engine. The requests for them take half a round trip, and are never lost.
type simulated struct {
	ctx context.Context //nolint:containedctx // it stands for a connection, which ends with its context
	Trial
	session  *sim.Session
	arrivals []capacity.Arrival
	bytes    uint64
	began    time.Duration
}

// Simulate probes the trial's path in virtual time.
func Simulate(ctx context.Context, t Trial) (Outcome, error) {
	return simulateBeside(ctx, t, 0)
}

// simulateBeside starts the probe after other flows have had the path for a while.
func simulateBeside(ctx context.Context, t Trial, after time.Duration, others ...sim.Flow) (Outcome, error) {
	p := &simulated{ctx: ctx, Trial: t}
	scenario := t.Scenario(after+probe.MaxSessionTime, sim.Flow{
		Observe: func(a capacity.Arrival, _ time.Duration) { p.arrivals = append(p.arrivals, a) },
	})
	scenario.Flows = append(scenario.Flows, others...)
	var err error
	p.session, err = sim.Open(scenario)
	if err != nil {
		return Outcome{}, err
	}
	p.Rest(after)
	p.began = after
	var result probe.Result
	switch err = p.session.Wait(ctx, p.session.Received); {
	case err != nil:
	case t.Load:
		result, err = probe.WithStreams(p)
	default:
		result, err = probe.WithTrains(p)
	}
	result.Bytes, result.Seconds = p.bytes, p.Elapsed().Seconds()
	return judge(t, result, err), ctx.Err()
}

// request starts packets on their way.
func (p *simulated) request(packets int, controller cc.Controller) {
	p.Rest(p.Path.Back.Delay)
	p.arrivals, p.bytes = nil, p.bytes+uint64(packets*p.PacketBytes())
	p.session.Send(packets, controller)
}

func (p *simulated) Fetch(o gauge.Order) (gauge.Delivery, error) {
	sent := -1
	p.request(o.Packets, gauge.NewPacer(o, func(n int) { sent = n }))
	err := p.session.Wait(p.ctx, func() bool { return sent >= 0 && p.session.Received() })
	return gauge.Delivery{Arrivals: p.arrivals, Sent: sent}, err
}

func (p *simulated) Train(packets int) ([]capacity.Arrival, error) {
	p.request(packets, gauge.Unpaced{TrainPackets: packets})
	err := p.session.Wait(p.ctx, p.session.Received)
	return p.arrivals, err
}

func (p *simulated) Rest(d time.Duration) {
	end := p.Elapsed() + d
	_ = p.session.Wait(p.ctx, func() bool { return p.Elapsed() >= end }) // Fetch meets the same error
}

func (p *simulated) Elapsed() time.Duration { return p.session.Now() - p.began }
func (p *simulated) PacketBytes() int       { return p.Trial.PacketBytes }
