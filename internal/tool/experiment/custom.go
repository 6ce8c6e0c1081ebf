package experiment

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/lab/netpath"
	"github.com/xdpudt/xdpudt/internal/lab/sim"
	"github.com/xdpudt/xdpudt/internal/tool/chart"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
)

const (
	maxHops = 16
	// maxPlotted flows get a line each, which is as many as there are colours.
	maxPlotted = 6
)

// Custom is an experiment that the user describes.
type Custom struct {
	// Path, if not nil, is the whole network, in place of the fields down to ECN
	// and of RTTs.
	Path *netpath.Path

	// Link is each hop on the way out. The way back is one link of the same
	// rate and queue that neither loses nor reorders.
	Link  sim.Link
	Queue netpath.QueueSize
	Hops  int
	// RED manages the queue on the way out, with marks if ECN is set.
	RED, ECN bool

	// Flow is what the flows have in common. They take their Controllers and
	// RTTs from these lists in turn. Zero Flows means one for each entry.
	Flow        sim.Flow
	Flows       int
	Controllers []string
	RTTs        []time.Duration
	Stagger     time.Duration

	// Cross is on each hop on the way out. The way back has the same pattern
	// at ReverseBitsPerSecond. A zero rate means none.
	Cross                sim.Cross
	ReverseBitsPerSecond float64

	// Omit is the time after the last start that the figures leave out.
	Duration, Omit, Interval time.Duration
}

// Experiment returns the experiment that c describes, or what is wrong with it.
func (c Custom) Experiment() (Experiment, error) {
	if c.Path != nil {
		c.Link, c.Hops, c.RTTs = c.Path.Out, 1, []time.Duration{c.Path.RTT()}
	}
	c.Flows = cmp.Or(c.Flows, max(len(c.Controllers), len(c.RTTs)))
	switch {
	case c.Flows < 1 || c.Flows > sim.MaxFlows:
		return Experiment{}, fmt.Errorf("there must be 1 to %d flows", sim.MaxFlows)
	case c.Flows < max(len(c.Controllers), len(c.RTTs)):
		return Experiment{}, errors.New("there are more controllers or RTTs than flows: add flows, or leave their number out")
	case c.Flow.PacketBytes < engine.MinMSS || c.Flow.PacketBytes > engine.MaxMSS:
		return Experiment{}, fmt.Errorf("packets must have %d to %d bytes", engine.MinMSS, engine.MaxMSS)
	case c.Link.BitsPerSecond == 0:
		return Experiment{}, errors.New("a simulated path needs a rate on the way out")
	case c.Hops < 1 || c.Hops > maxHops:
		return Experiment{}, fmt.Errorf("there must be 1 to %d hops", maxHops)
	case len(c.RTTs) == 0 || slices.Min(c.RTTs) < us:
		return Experiment{}, errors.New("an RTT must be at least 1us")
	case c.Stagger.Seconds()*float64(c.Flows-1)+c.Omit.Seconds()+c.Interval.Seconds() > c.Duration.Seconds():
		return Experiment{}, fmt.Errorf("%v leaves no sample after the last flow's start and the omitted time: run for longer", c.Duration)
	}
	s, err := c.scenario()
	if err == nil {
		err = s.Check()
	}
	run := func(r *Runner, report *Report) error {
		results, err := r.Simulate(s)
		if err == nil {
			c.describe(report, s, results[0])
		}
		return err
	}
	return Experiment{"custom", "A path described by flags", run}, err
}

func (c Custom) scenario() (sim.Scenario, error) {
	s := sim.Scenario{Duration: c.Duration, Interval: c.Interval}
	out, back := c.links()
	addLink := func(l sim.Link, crossBitsPerSecond float64) int {
		if cross := c.Cross; crossBitsPerSecond > 0 {
			cross.Route, cross.BitsPerSecond = []int{len(s.Links)}, crossBitsPerSecond
			s.Cross = append(s.Cross, cross)
		}
		s.Links = append(s.Links, l)
		return len(s.Links) - 1
	}
	for range c.Hops {
		c.Flow.Route = append(c.Flow.Route, addLink(out, c.Cross.BitsPerSecond))
	}
	c.Flow.Return = []int{addLink(back, c.ReverseBitsPerSecond)}
	for i := range c.Flows {
		f := c.Flow
		f.RTT, f.Start, f.Jitter = c.RTTs[i%len(c.RTTs)], time.Duration(i)*c.Stagger, hostJitter
		f.Clock = clockOf(i)
		if len(c.Controllers) > 0 {
			var err error
			if f.Controller, err = cc.Parse(c.Controllers[i%len(c.Controllers)]); err != nil {
				return s, err
			}
		}
		s.Flows = append(s.Flows, f)
	}
	return s, nil
}

func (c Custom) links() (out, back sim.Link) {
	if c.Path != nil {
		return c.Path.Out, c.Path.Back
	}
	out = c.Link
	out.QueueBytes = c.Queue.Bytes(out.BitsPerSecond, slices.Max(c.RTTs), c.Flow.PacketBytes)
	if c.RED || c.ECN {
		out.RED = netpath.UsualRED(float64(out.QueueBytes/c.Flow.PacketBytes), c.ECN)
	}
	return out, sim.Link{BitsPerSecond: out.BitsPerSecond, QueueBytes: out.QueueBytes}
}

// clockOf gives each flow a clock of its own, as if on a host of its own.
func clockOf(flow int) time.Duration { return time.Duration(flow) * 7_654_321_987 % time.Hour }

func (c Custom) describe(report *Report, s sim.Scenario, r *sim.Result) {
	from := s.Flows[c.Flows-1].Start + c.Omit
	m := r.Metrics(from, r.Duration)
	report.setup("%s, with a queue of %d packets and %s%% random loss per hop. The figures cover %s to %s. Rates count whole IP "+
		"packets, each once. The stability index is from samples %s apart.", rateName(c.Link.BitsPerSecond),
		s.Links[0].QueueBytes/c.Flow.PacketBytes, figure(100*c.Link.Loss), timeName(from), timeName(r.Duration), timeName(r.Interval))

	flows := Table{Name: "flows", Header: []string{"flow", "controller", "RTT (ms)", "Mbit/s", "stability", "lost (%)", "resent (%)"}}
	for i, f := range m.Flows {
		flows.Rows = append(flows.Rows, []string{
			fmt.Sprint(i + 1), r.Flows[i].Controller, figure(millis(r.Flows[i].RTT)), figure(f.Throughput / sim.Mbps),
			figure(f.Stability), figure(100 * f.Loss()), figure(100 * f.ResentShare()),
		})
	}
	report.Tables = []Table{flows, {
		Name:   "summary",
		Header: []string{"Mbit/s", "Jain", "stability", "lost (%)", "resent (%)", "mean queue (ms)", "max queue (ms)"},
		Rows: [][]string{{
			figure(m.Throughput / sim.Mbps), figure(m.Jain), figure(m.Stability), figure(100 * m.Loss()),
			figure(100 * m.ResentShare()), figure(millis(m.QueueDelay)), figure(millis(m.MaxQueueDelay)),
		}},
	}, samplesTable(r)}
	plotRun(report, r)
}

func millis(d time.Duration) float64 { return float64(d) / float64(ms) }

func samplesTable(r *sim.Result) Table {
	t := Table{Name: "samples", Long: true, Header: []string{
		"seconds", "flow", "throughput_bps", "send_bps", "pacing_bps", "capacity_bps", "window_packets", "rtt_ms", "sent", "resent", "dropped",
	}}
	for k, seconds := range r.Seconds() {
		for i, f := range r.Flows {
			s := f.Samples[k]
			t.Rows = append(t.Rows, []string{
				exact(seconds), fmt.Sprint(i + 1), exact(s.Throughput), exact(s.SendRate), exact(s.PacingRate), exact(s.Capacity),
				exact(s.WindowPackets), exact(millis(s.RTT)), fmt.Sprint(s.Sent), fmt.Sprint(s.Resent), fmt.Sprint(s.Dropped),
			})
		}
	}
	return t
}

func plotRun(report *Report, r *sim.Result) {
	var names []string
	for i, f := range r.Flows[:min(len(r.Flows), maxPlotted)] {
		names = append(names, fmt.Sprintf("%d: %s, %s", i+1, f.Controller, timeName(f.RTT)))
	}
	throughput := throughputChart("Throughput", r, names...)
	if len(r.Flows) > 1 {
		throughput.Series = append(throughput.Series, trace(fmt.Sprintf("all %d", len(r.Flows)), r, r.Flows, throughputMbps))
	}
	report.plot("throughput", throughput)

	queue := chart.Chart{Title: "Queueing delay", X: timeAxis, Y: chart.Axis{Label: "mean wait (ms)", FromZero: true}}
	for i, samples := range r.Links {
		s := chart.Series{Name: fmt.Sprintf("hop %d", i+1), X: r.Seconds()}
		for _, sample := range samples {
			s.Y = append(s.Y, millis(sample.MeanWait()))
		}
		queue.Series = append(queue.Series, s)
	}
	queue.Series[len(r.Links)-1].Name = "way back"
	report.plot("queue", queue)
}
