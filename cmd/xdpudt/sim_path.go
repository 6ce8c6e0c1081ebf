package main

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/lab/sim"
	"github.com/xdpudt/xdpudt/internal/tool/experiment"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// pathFlags are those of sim that describe an experiment.
type pathFlags struct {
	custom        experiment.Custom
	rtts, changes []string
	names         []string // of the flags
}

// add must come before any other flag is put in fs.
func (f *pathFlags) add(fs *pflag.FlagSet) {
	c := &f.custom
	c.Link = sim.Link{BitsPerSecond: sim.Gbps, ReorderDelay: time.Millisecond}
	c.Duration, c.Interval = 20*time.Second, 100*time.Millisecond

	fs.Var(units.RateFlag(&c.Link.BitsPerSecond), "rate", "the bottleneck's rate in bit/s")
	fs.StringSliceVar(&f.rtts, "rtt", []string{"100ms"}, "round-trip `times`, which the flows take in turn")
	fs.Var(&c.Queue, "queue", "the queue, as 24ms, 100p or 0.5bdp (default: the RTT, or 10ms if that is more)")
	fs.Var(units.PercentFlag(&c.Link.Loss), "loss", "random loss on each hop, such as 0.1%")
	fs.Float64Var(&c.Link.LossBurst, "loss-burst", 1, "mean `packets` in a run of losses")
	fs.Var(units.PercentFlag(&c.Link.Reorder), "reorder", "share of packets that come late")
	fs.Var(units.DurationFlag(&c.Link.ReorderDelay, 0), "reorder-delay", "how late they come")
	fs.BoolVar(&c.RED, "red", false, "manage the queue with RED")
	fs.BoolVar(&c.ECN, "ecn", false, "as --red, but mark ECN-capable packets")
	fs.StringSliceVar(&f.changes, "change", nil, "later rates, as `TIME=RATE`,... such as 10=500M,15=2G")
	fs.IntVar(&c.Hops, "hops", 1, "number of such links in a row")

	fs.StringArrayVarP(&c.Controllers, "congestion", "C", nil,
		"controller, as `NAME[:key=value,...]`, from "+strings.Join(cc.Names(), ", ")+"; repeat it to mix them")
	fs.IntVar(&c.Flows, "flows", 0, "number of flows (default: one for each -C or RTT)")
	fs.Var(units.DurationFlag(&c.Stagger, time.Second), "stagger", "time between the flows' starts")
	fs.Var(units.RateFlag(&c.Flow.NICBitsPerSecond), "nic", "each sender's line rate (default: no limit)")
	fs.IntVar(&c.Flow.PacketBytes, "mtu", sim.DefaultPacketBytes, "packet size in `bytes`")
	fs.Var(units.DurationFlag(&c.Flow.Coalescing.Hold, 0), "coalesce", "how long the receivers' NICs hold packets back")
	fs.BoolVar(&c.Flow.Plain, "plain", false, "speak plain UDT, as to a libudt receiver")

	fs.Var(units.RateFlag(&c.Cross.BitsPerSecond), "cross", "cross traffic on each hop")
	fs.Var(units.RateFlag(&c.ReverseBitsPerSecond), "reverse", "cross traffic on the way back")
	fs.BoolVar(&c.Cross.Poisson, "poisson", false, "space cross traffic at random")
	fs.Var(units.DurationFlag(&c.Cross.On, time.Second), "on-off", "switch cross traffic on and off for this long in turn")

	fs.VarP(units.DurationFlag(&c.Duration, time.Second), "time", "t", "simulated time")
	fs.VarP(units.DurationFlag(&c.Omit, time.Second), "omit", "O", "time after the last start that the figures leave out")
	fs.VarP(units.DurationFlag(&c.Interval, time.Second), "interval", "i", "time between samples")
	fs.VisitAll(func(flag *pflag.Flag) { f.names = append(f.names, flag.Name) })
}

func (f *pathFlags) experiment() (experiment.Experiment, error) {
	c := f.custom
	c.Cross.Off = c.Cross.On
	for _, text := range f.rtts {
		rtt, err := units.ParseDuration(text, 0)
		if err != nil {
			return experiment.Experiment{}, fmt.Errorf("--rtt: %w", err)
		}
		c.RTTs = append(c.RTTs, rtt)
	}
	for _, text := range f.changes {
		timeText, rateText, _ := strings.Cut(text, "=")
		at, timeErr := units.ParseDuration(timeText, time.Second)
		rate, rateErr := units.ParseRate(rateText)
		if errors.Join(timeErr, rateErr) != nil {
			return experiment.Experiment{}, fmt.Errorf("--change %q: give a time and a rate, such as 10s=500M", text)
		}
		c.Link.Changes = append(c.Link.Changes, sim.RateChange{At: at, BitsPerSecond: rate})
	}
	return c.Experiment()
}
