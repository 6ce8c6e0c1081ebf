package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/lab/netpath"
	"github.com/xdpudt/xdpudt/internal/lab/sim"
	"github.com/xdpudt/xdpudt/internal/tool/experiment"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// pathFlags are those of sim that describe an experiment.
type pathFlags struct {
	custom           experiment.Custom
	path             pathFlag
	rtts, changes    []string
	names, linkNames []string // of the flags, and of those that --path replaces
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
	fs.VisitAll(func(flag *pflag.Flag) { f.linkNames = append(f.linkNames, flag.Name) })
	f.path.register(fs)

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
	c.Cross.Off, c.Path = c.Cross.On, f.path.path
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

// pathFlag is --path, which the simulator and the emulated wire share.
type pathFlag struct {
	spec string
	path *netpath.Path // nil until set
}

func (f *pathFlag) register(fs *pflag.FlagSet) {
	fs.Var(f, "path", "the whole path in place of the flags above, such as rate=300M,rtt=40ms,wander=10ms/100ms,out.loss=1%, from: "+
		strings.Join(netpath.Keys(), ", "))
}

func (f *pathFlag) Set(spec string) error {
	path, err := netpath.Parse(spec, func(name string) (io.ReadCloser, error) { return os.Open(name) })
	f.spec, f.path = spec, &path
	return err
}

func (f *pathFlag) String() string { return f.spec }
func (f *pathFlag) Type() string   { return "SPEC" }

// excludes refuses a flag that --path would override.
func (f *pathFlag) excludes(flag string) error {
	if f.path != nil && flag != "" {
		return fmt.Errorf("--path describes the whole path: put --%s into it, or leave one out", flag)
	}
	return nil
}
