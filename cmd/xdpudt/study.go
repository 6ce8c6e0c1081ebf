package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/tool/study"
	"github.com/xdpudt/xdpudt/internal/tool/study/report"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

const (
	emulatedRate                     = 1e9
	minEmulatedRate, maxEmulatedRate = 1e6, 2e9
)

type studyFlags struct {
	link              linkFlags
	port              uint16
	nic, from, output string
	plan              study.Plan
	capacity, cross   float64
	noSim             bool
}

func newStudyCommand() *cobra.Command {
	f := studyFlags{plan: study.Plan{GoodputTime: time.Second}}
	cmd := &cobra.Command{
		Use:   "study [HOST]",
		Short: "Measure what interrupt coalescing does to capacity estimates",
		Long: `Study sweeps a receiver's interrupt coalescing. For each setting it records packet
gaps, each estimator's error, goodput, latency and CPU. It writes the samples as
CSV, and one HTML report with plots and a recommended setting.

With HOST, which runs 'xdpudt bench -s', it changes the settings of this host's
NIC, and puts them back at the end or on a signal. Its goodput tests fill the
link. With no arguments it runs on an emulated wire in private namespaces. Both
need root. --from does not.`,
		Example: `  sudo xdpudt study                         on the emulated wire
  sudo xdpudt study HOST --dev eth0         on a real NIC, over AF_XDP
  sudo xdpudt study HOST --nic eth0         the same over kernel UDP
  xdpudt study --from samples.csv           analyse again; also pcap and pcapng`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := f.check(cmd, args); err != nil {
				return usageError(cmd, err)
			}
			f.warnOfUnusedFlags(cmd)
			return f.run(cmd, args)
		},
	}
	f.link.register(cmd)
	fs := cmd.Flags()
	fs.Uint16VarP(&f.port, "port", "p", defaultBenchPort, "the server's `PORT`")
	fs.StringVar(&f.nic, "nic", "", "sweep `IFACE`, but receive through kernel UDP")
	fs.StringVar(&f.from, "from", "", "analyse `FILE` (CSV, pcap or pcapng; - for standard input) and measure nothing")
	fs.StringVarP(&f.output, "output", "o", "", "write `NAME`.csv and NAME.html (default study-DATE-TIME, or --from's name)")
	fs.UintSliceVar(&f.plan.RxUsecs, "rx-usecs", []uint{0, 25, 50, 125, 250}, "`LIST` of timers to try")
	fs.UintSliceVar(&f.plan.RxFrames, "rx-frames", []uint{8}, "`LIST` of frame limits to try with the longest timer; 0 for none")
	fs.BoolVar(&f.plan.Adaptive, "adaptive", true, "also try adaptive mode")
	fs.IntVar(&f.plan.Repeats, "repeats", 3, "runs of each setting")
	fs.VarP(units.DurationFlag(&f.plan.GoodputTime, time.Second), "time", "t", "length of each goodput test")
	fs.Var(units.RateFlag(&f.capacity), "capacity", "the path's true capacity (default the NIC's speed), or the emulated wire's (default 1G)")
	fs.Var(units.PercentFlag(&f.cross), "cross", "cross traffic on the emulated wire, such as 50%")
	fs.BoolVar(&f.noSim, "no-sim", false, "leave the congestion control simulations out of the report")
	complete(cmd, "nic", interfaceNames)
	return cmd
}

func (f *studyFlags) device() string { return cmp.Or(f.nic, f.link.dev) }

func (f *studyFlags) check(cmd *cobra.Command, args []string) error {
	name := firstChanged(cmd, "dev", "nic", "port", "rx-usecs", "rx-frames", "adaptive", "repeats", "time", "cross")
	if f.from != "" && name != "" {
		return fmt.Errorf("--from measures nothing, so --%s has no effect", name)
	}
	if len(args) > 0 {
		if err := checkBareHost(args[0]); err != nil {
			return err
		}
	}
	emulated := f.from == "" && f.device() == ""
	switch {
	case f.from != "" && len(args) > 0:
		return errors.New("give either HOST or --from")
	case f.nic != "" && f.link.dev != "":
		return errors.New("--dev and --nic exclude each other")
	case len(args) > 0 && f.device() == "":
		return errors.New("name the NIC that receives from " + args[0] + ", with --dev (AF_XDP) or --nic (kernel UDP)")
	case f.cross != 0 && !emulated:
		return errors.New("--cross applies to the emulated wire only")
	case f.cross > 0.9:
		return errors.New("--cross can be at most 90%")
	case emulated && f.capacity != 0 && (f.capacity < minEmulatedRate || f.capacity > maxEmulatedRate):
		return fmt.Errorf("the emulated wire takes a --capacity from %s to %s", units.FormatRate(minEmulatedRate), units.FormatRate(maxEmulatedRate))
	}
	return f.plan.Check()
}

// warnOfUnusedFlags names the link's flags if there is no HOST to use them with.
func (f *studyFlags) warnOfUnusedFlags(cmd *cobra.Command) {
	for _, name := range []string{"port", "spin", "busy-poll", "hw-stamps", "version4", "version6", "allow", "pcap"} {
		if flag := cmd.Flags().Lookup(name); flag.Changed && f.device() == "" {
			warn("%s has no effect without a HOST", flagNames(flag))
		}
	}
}

// name is the output files' without their extension.
func (f *studyFlags) name() string {
	switch {
	case f.output != "":
		return strings.TrimSuffix(strings.TrimSuffix(f.output, ".html"), ".csv")
	case f.from != "" && f.from != "-":
		base := strings.TrimSuffix(filepath.Base(f.from), ".gz")
		return strings.TrimSuffix(base, filepath.Ext(base))
	default:
		return time.Now().Format("study-20060102-150405")
	}
}

func (f *studyFlags) run(cmd *cobra.Command, args []string) error {
	ctx, progress, name := cmd.Context(), cmd.ErrOrStderr(), f.name()
	samples, capacity := f.from, f.capacity
	if samples == "" {
		samples, capacity = name+".csv", 0 // the file has it
		if err := f.record(ctx, args, samples, progress); err != nil {
			return err
		}
		fmt.Fprintf(progress, "Samples: %s\n\n", samples)
	}
	s, err := study.Load(ctx, samples, capacity)
	if err != nil {
		return err
	}
	if err := report.WriteText(cmd.OutOrStdout(), s); err != nil {
		return err
	}
	if !f.noSim {
		fmt.Fprintln(progress, "\nSimulating what wrong estimates do to congestion control...")
	}
	if err := study.SaveReport(ctx, s, name+".html", !f.noSim); err != nil {
		return err
	}
	fmt.Fprintf(progress, "Report: %s.html\n", name)
	return nil
}

func (f *studyFlags) record(ctx context.Context, args []string, path string, progress io.Writer) error {
	if f.device() == "" {
		wire := netlab.WireConfig{BitsPerSecond: cmp.Or(f.capacity, emulatedRate), CrossLoad: f.cross}
		rig, err := study.OpenEmulated(wire, xdpudt.XDPMode(f.link.mode))
		if err != nil {
			return err
		}
		fmt.Fprintf(progress, "Sweeping on an emulated wire of %s.\n", units.FormatRate(wire.BitsPerSecond))
		return study.Record(ctx, rig, f.plan, path, progress)
	}
	if err := study.CheckDevice(f.device()); err != nil {
		return err
	}
	if len(args) == 0 {
		return errors.New("name the HOST that sends; it must run `xdpudt bench -s`")
	}
	return f.link.run(func(cfg *xdpudt.Config) error {
		rig, err := study.OpenDevice(ctx, f.device(), hostPort(args[0], f.port), *cfg)
		if err != nil {
			return err
		}
		fmt.Fprintf(progress, "Sweeping %s, which goes back to %v afterwards.\n", f.device(), rig.Original())
		fmt.Fprintf(progress, "Each run fills the path from %s for %v, which slows other traffic.\n", args[0], f.plan.GoodputTime)
		f.plan.Capacity = f.capacity
		return study.Record(ctx, rig, f.plan, path, progress)
	})
}
