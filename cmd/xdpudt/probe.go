package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/probe"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

type probeFlags struct {
	link          linkFlags
	access        accessFlags
	port          uint16
	reverse, json bool
	light         bool
}

func newProbeCommand() *cobra.Command {
	var f probeFlags
	cmd := &cobra.Command{
		Use:   "probe HOST",
		Short: "Measure a path's capacity in seconds, and find a policer",
		Long: `Probe sends short streams to HOST, which runs 'xdpudt bench -s', and reports the
capacity of the path's narrowest link, in bits of whole IP packets, with a range.
It also tells whether a policer holds the path to less, and whether the receiver
coalesces interrupts. The streams overload the link for about two seconds in all.
--light sends only brief trains, which tell less.`,
		Example: `  xdpudt probe HOST                  the path to HOST
  xdpudt probe HOST -R --dev eth0    the path from HOST, timed here by XDP`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) != 1 {
				return usageError(cmd, errors.New("name one HOST, which runs `xdpudt bench -s`"))
			}
			if err := checkBareHost(args[0]); err != nil {
				return usageError(cmd, err)
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error { return f.run(cmd, args[0]) },
	}
	f.link.register(cmd)
	f.access.key.register(cmd.Flags())
	f.access.registerSSH(cmd.Flags())
	cmd.Flags().Uint16VarP(&f.port, "port", "p", defaultBenchPort, "the server's `PORT`")
	cmd.Flags().BoolVarP(&f.reverse, "reverse", "R", false, "the server sends, and this host measures")
	cmd.Flags().BoolVar(&f.light, "light", false, "never fill the link; finds no policer, and the range leaves out bias")
	cmd.Flags().BoolVarP(&f.json, "json", "J", false, "print JSON")
	return cmd
}

func (f *probeFlags) run(cmd *cobra.Command, host string) error {
	var result *probe.Result
	err := f.link.run(func(cfg *xdpudt.Config) error {
		server := host
		return f.access.reach(cmd, cfg, &server, &f.port, func() (err error) {
			result, err = f.measure(cmd.Context(), cfg, server)
			return err
		})
	})
	if err == nil && result.Capacity == nil {
		err = fmt.Errorf("cannot tell the capacity: %s", result.Basis)
	}
	if f.json {
		return errors.Join(err, printProbeJSON(cmd.OutOrStdout(), result, err))
	}
	if result != nil {
		printProbe(cmd.OutOrStdout(), host, result)
	}
	return err
}

func (f *probeFlags) measure(ctx context.Context, cfg *xdpudt.Config, host string) (*probe.Result, error) {
	conn, err := xdpudt.Dial(ctx, hostPort(host, f.port), cfg)
	if err != nil {
		return nil, err
	}
	if stats := conn.Stats(); cfg.Interface != "" && stats.Path != xdpudt.PathXDP {
		_ = conn.Abort() // nothing was sent
		return nil, missedXDPError(host, cfg.Interface, stats.FallbackReason)
	}
	options := probe.Options{Reverse: f.reverse, Light: f.light}
	if id := f.access.key.id; id != nil {
		if options.Layer, err = id.Client(ctx, conn); err != nil {
			return nil, fmt.Errorf("%s: %w", host, err)
		}
	}
	result, err := probe.Run(ctx, conn, options)
	if err != nil {
		return nil, err
	}
	return &result, nil
}

func printProbeJSON(w io.Writer, result *probe.Result, failure error) error {
	out := struct {
		*probe.Result
		Error string `json:"error,omitempty"`
	}{Result: result}
	if failure != nil {
		out.Error = failure.Error()
	}
	return printJSON(w, out)
}

func printProbe(w io.Writer, host string, r *probe.Result) {
	direction, receiver := "to", host
	if r.Reverse {
		direction, receiver = "from", "this host"
	}
	fmt.Fprintf(w, "Path %s %s, timed by %s stamps at %s\n", direction, host, r.Timestamps, receiver)
	fmt.Fprintf(w, "  capacity     %s\n", describeCapacity(r))
	if r.Policer != nil {
		fmt.Fprintf(w, "  policer      %v\n", r.Policer)
	} else if r.UnpolicedBytes > 0 {
		fmt.Fprintf(w, "  policer      none with a bucket under %s\n", units.FormatSize(int64(r.UnpolicedBytes)))
	}
	if r.CrossShare > 0 {
		fmt.Fprintf(w, "  shared       other traffic seems to take about %.0f%% of the link\n", 100*r.CrossShare)
	}
	fmt.Fprintf(w, "  basis        %s, %d of %d gaps\n", r.Basis, r.Kept, r.Samples)
	fmt.Fprintf(w, "  coalescing   %s\n", describeCoalescence(r.Coalescence))
	fmt.Fprintf(w, "  pair median  %s, as plain UDT would say\n", r.PairMedian)
	fmt.Fprintf(w, "  traffic      %s in %.1f s, %d packets lost\n", units.FormatSize(int64(r.Bytes)), r.Seconds, r.LostPackets)
	if r.Method == probe.ByStreams {
		return
	}
	fmt.Fprintln(w, "Only trains were sent, as with --light or a server that is older or sets limits. The range shows spread and not bias, and a policer or a radio's slots go unseen.")
	if r.Lossy {
		fmt.Fprintln(w, "Many packets were lost. If a policer dropped them, the figure is the speed of its bursts; `xdpudt bench` shows the rate it allows.")
	}
}

func describeCapacity(r *probe.Result) string {
	switch {
	case r.Capacity != nil || r.AtLeast == 0:
		return r.String()
	case r.AtMost == 0:
		return "cannot tell; at least " + units.FormatRate(r.AtLeast)
	default:
		return fmt.Sprintf("cannot tell; between %s and %s", units.FormatRate(r.AtLeast), units.FormatRate(r.AtMost))
	}
}

func describeCoalescence(c probe.Coalescence) string {
	switch {
	case !c.Detected:
		return "none seen"
	case c.HoldMicros == 0:
		return fmt.Sprintf("batches of %d packets or more", c.BatchPackets)
	default:
		return fmt.Sprintf("%d packets every %.0f us: rx-usecs %d to %d, or rx-frames %[1]d", c.BatchPackets, c.HoldMicros, c.RxUsecsLow, c.RxUsecsHigh)
	}
}
