package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/bench"
	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/tool/benchout"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

type demoFlags struct {
	link       linkFlags
	wire       netlab.WireConfig
	path       pathFlag
	emulate    bool
	controller controllerFlag
	duration   time.Duration
	out        io.Writer
}

func newDemoCommand() *cobra.Command {
	f := &demoFlags{duration: 5 * time.Second}
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Run a checked transfer over AF_XDP on this machine",
		Long: `Run a transfer over AF_XDP between two private network namespaces, and check
every byte. The machine's own interfaces are not touched, and nothing is left
behind, even after a kill. Without privileges it runs over loopback UDP.

--rate, --rtt, --loss and --queue put an emulated wire between the two ends.
--path does so with any path that 'xdpudt sim' can simulate.`,
		Example: `  xdpudt demo
  xdpudt demo --rate 1G --rtt 100ms --loss 1% --queue 24ms -t 12
  xdpudt demo --rate 100M --rtt 20ms -C daimd`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			f.out, f.emulate = cmd.OutOrStdout(), firstChanged(cmd, "rate", "rtt", "loss", "queue", "path") != ""
			if err := f.path.excludes(firstChanged(cmd, "rate", "rtt", "loss", "queue")); err != nil {
				return usageError(cmd, err)
			}
			f.wire.Path = f.path.path
			if f.duration == 0 {
				return usageError(cmd, errors.New("-t must be more than 0"))
			}
			return f.run(cmd.Context(), firstChanged(cmd, "rate", "rtt", "loss", "queue", "path", "xdp"))
		},
	}
	fs := cmd.Flags()
	fs.SortFlags = false
	fs.VarP(units.DurationFlag(&f.duration, time.Second), "time", "t", "how long to send")
	fs.Var(units.RateFlag(&f.wire.BitsPerSecond), "rate", "the wire's bits per second, such as 1G")
	fs.Var(units.DurationFlag(&f.wire.RTT, 0), "rtt", "the wire's round-trip time, such as 100ms")
	fs.Var(units.PercentFlag(&f.wire.Loss), "loss", "the share of packets lost at random, such as 1%")
	fs.Var(units.DurationFlag(&f.wire.Queue, 0), "queue", "the longest wait at the bottleneck (default: the RTT, or 10ms if that is more)")
	f.path.register(fs)
	f.controller.register(cmd)
	f.link.registerMode(cmd)
	return cmd
}

// firstChanged returns the first of the flags that the user gave, or "".
func firstChanged(cmd *cobra.Command, names ...string) string {
	for _, name := range names {
		if cmd.Flags().Changed(name) {
			return name
		}
	}
	return ""
}

// demoEnd is where one end of the demo runs.
type demoEnd struct {
	do     func(func() error) error
	addr   netip.Addr
	config *xdpudt.Config
}

// run falls back to loopback, unless the flag named by needsLab was given.
func (f *demoFlags) run(ctx context.Context, needsLab string) error {
	err := netlab.Available()
	if err == nil {
		if err = f.runInLab(ctx); !errors.Is(err, os.ErrPermission) {
			return err
		}
	}
	if needsLab != "" {
		return fmt.Errorf("--%s needs private network namespaces and AF_XDP: %w\n'xdpudt sim' simulates a path without privileges", needsLab, err)
	}
	fmt.Fprintf(f.out, "Running over loopback UDP, because AF_XDP is not available: %v\n", err)
	here := demoEnd{do: func(f func() error) error { return f() }, addr: netip.AddrFrom4([4]byte{127, 0, 0, 1})}
	return f.transfer(ctx, here, here, "on loopback")
}

func (f *demoFlags) runInLab(ctx context.Context) error {
	var network *netlab.Lab
	var err error
	medium := "between two private network namespaces, on a veth pair"
	if f.emulate {
		network, err = netlab.NewEmulated(f.wire)
		medium = "between two private network namespaces, on an emulated wire of " + cmp.Or(f.path.spec, describeWire(f.wire))
	} else {
		network, err = netlab.NewPair(netlab.Options{})
	}
	if err != nil {
		return err
	}
	defer network.Close()
	var ends [2]demoEnd
	for i, host := range []*netlab.Host{network.A, network.B} {
		f.link.dev = host.Dev
		ends[i] = demoEnd{do: host.Do, addr: host.IPv4}
		if ends[i].config, err = f.link.config(); err != nil {
			return err
		}
	}
	if err := f.transfer(ctx, ends[0], ends[1], medium); err != nil || !f.emulate {
		return err
	}
	s := network.Wire.Stats().Forward
	fmt.Fprintf(f.out, "Wire: of %d packets, %d were lost at random, %d at the full queue and %d by the emulator itself.\n",
		s.Entered, s.Lost, s.QueueDrops, s.Overruns)
	return nil
}

func describeWire(w netlab.WireConfig) string {
	rate := "unlimited rate"
	if w.BitsPerSecond > 0 {
		rate = units.FormatRate(w.BitsPerSecond)
	}
	text := fmt.Sprintf("%s, %v RTT, %.4g%% loss", rate, w.RTT, 100*w.Loss)
	if w.Queue > 0 {
		text += fmt.Sprintf(", %v queue", w.Queue)
	}
	return text
}

// transfer runs a verified bench test. The receiver is the client, so that the
// live figures are of what has arrived.
func (f *demoFlags) transfer(ctx context.Context, sender, receiver demoEnd, medium string) error {
	var listener *xdpudt.Listener
	err := sender.do(func() (err error) {
		listener, err = xdpudt.Listen(netip.AddrPortFrom(sender.addr, 0).String(), sender.config)
		return err
	})
	if err != nil {
		return err
	}
	defer listener.Endpoint().Close()
	serving, stop := context.WithCancel(context.Background())
	served := make(chan error, 1)
	go func() {
		served <- (&bench.Server{Watch: bench.Watch{DiscardIntervals: true}}).Serve(serving, listener)
	}()

	ctx, abandon := context.WithCancelCause(ctx)
	defer abandon(nil)
	out := &benchout.Output{Writer: f.out, Failed: abandon}
	client := bench.Client{
		Options: bench.Options{Duration: f.duration, Reverse: true, Verify: true, Controller: f.controller.spec},
		Watch:   bench.Watch{Interval: min(time.Second, max(f.duration/10, 100*time.Millisecond)), Observer: demoPrinter{out, medium}, DiscardIntervals: true},
		Config:  receiver.config,
	}
	err = receiver.do(func() error {
		_, err := client.Run(ctx, listener.Addr().String())
		return err
	})
	stop()
	if errors.Is(err, bench.ErrInterrupted) {
		err = nil
	}
	return cmp.Or(out.Err, err, <-served)
}

type demoPrinter struct {
	out    io.Writer
	medium string
}

func (p demoPrinter) Started(r *bench.Report) {
	fmt.Fprintf(p.out, "Sending %s.\nPath: %s.\n\n", p.medium, benchout.DescribeLink(r.XDPUDT.Link))
	fmt.Fprintf(p.out, "%7s %13s %9s %9s %7s %13s\n", "time", "rate", "mode", "RTT", "loss", "capacity")
}

func (p demoPrinter) Measured(r *bench.Report, i *bench.Interval) {
	path := i.Sum.XDPUDT
	fmt.Fprintf(p.out, "%5.1f s %13s %9s %9s %6.2f%% %13s\n", i.Sum.End, units.FormatRate(i.Sum.BitsPerSecond),
		cmp.Or(string(r.XDPUDT.XDPMode), string(r.XDPUDT.Path)), benchout.FormatRTT(path.RTT), path.LostPercent, benchout.FormatCapacity(path.Capacity))
}

func (p demoPrinter) Ended(r *bench.Report) {
	got := r.End.SumReceived
	if got.Bytes == 0 {
		return
	}
	checked := "stopped early"
	if r.XDPUDT.Verified {
		checked = "every byte verified"
	}
	fmt.Fprintf(p.out, "\nReceived %s in %.2f s: %s, %s.\n", units.FormatSize(got.Bytes), got.Seconds, units.FormatRate(got.BitsPerSecond), checked)
	if x := r.XDPUDT; x.Bottleneck != "" {
		fmt.Fprintf(p.out, "Controller %s resent %d of %d packets. Estimated capacity: %s.\n",
			r.End.SenderCongestion, *r.End.SumSent.Retransmits, x.Packets, benchout.FormatCapacity(x.Capacity))
	}
}
