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
	light, load   bool
}

func newProbeCommand() *cobra.Command {
	var f probeFlags
	cmd := &cobra.Command{
		Use:   "probe HOST",
		Short: "Measure a path's capacity in seconds, without loading it",
		Long: `Probe sends short trains of packets to HOST, which runs 'xdpudt bench -s', and
reports the capacity of the path's narrowest link, in bits of whole IP packets,
and whether the receiver coalesces interrupts. It leaves other traffic alone, and
warns where trains may mislead.

--load settles those cases, and finds a policer. It overloads the link for
seconds, so other traffic loses packets and slows down.`,
		Example: `  xdpudt probe HOST                  the path to HOST
  xdpudt probe HOST -R --dev eth0    the path from HOST, timed here by XDP
  xdpudt probe HOST --load           on a link that you may disturb`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) != 1 {
				return usageError(cmd, errors.New("name one HOST, which runs `xdpudt bench -s`"))
			}
			if err := checkBareHost(args[0]); err != nil {
				return usageError(cmd, err)
			}
			if f.light && f.load {
				return usageError(cmd, errors.New("--light and --load exclude each other"))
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
	cmd.Flags().BoolVar(&f.load, "load", false, "overload the link, to find a policer and see through slots; harms other traffic")
	cmd.Flags().BoolVar(&f.light, "light", false, "send only short trains, as is the default")
	cmd.Flags().BoolVarP(&f.json, "json", "J", false, "print JSON")
	return cmd
}

func (f *probeFlags) run(cmd *cobra.Command, host string) error {
	if f.load {
		warn("--load overloads the path for seconds; other traffic on it will lose packets and slow down")
	}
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
	if result == nil && !f.json {
		return err
	}
	report := probeReport{Result: result, Note: f.note(result)}
	if !f.json {
		report.print(cmd.OutOrStdout(), host)
		return err
	}
	if err != nil {
		report.Error = err.Error()
	}
	return errors.Join(err, printJSON(cmd.OutOrStdout(), report))
}

// note says what trains cannot show, and what can.
func (f *probeFlags) note(r *probe.Result) string {
	const limit = "Short trains pass within the burst of a policer or a shaper, which may allow less. "
	switch {
	case r == nil || r.Method == probe.ByStreams:
		return ""
	case f.load:
		return limit + "The server refused --load, since it sets limits or is of the first release."
	case r.Capacity == nil || len(r.Warnings) > 0:
		return limit + "--load settles that and the doubts above, but disturbs other traffic."
	default:
		return limit + "--load settles that, but disturbs other traffic."
	}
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
	options := probe.Options{Reverse: f.reverse, Load: f.load}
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

// probeReport is the command's output. It has no Result if the probe did not end.
type probeReport struct {
	*probe.Result
	Note  string `json:"note,omitempty"`
	Error string `json:"error,omitempty"`
}

func (r probeReport) print(w io.Writer, host string) {
	direction, receiver := "to", host
	if r.Reverse {
		direction, receiver = "from", "this host"
	}
	fmt.Fprintf(w, "Path %s %s, timed by %s stamps at %s\n", direction, host, r.Timestamps, receiver)
	fmt.Fprintf(w, "  capacity     %s\n", describeCapacity(r.Result))
	if r.Policer != nil {
		fmt.Fprintf(w, "  policer      %v\n", r.Policer)
	} else if r.UnpolicedBytes > 0 && r.Method == probe.ByStreams {
		fmt.Fprintf(w, "  policer      none with a bucket under %s\n", units.FormatSize(int64(r.UnpolicedBytes)))
	}
	fmt.Fprintf(w, "  basis        %s, %d of %d gaps\n", r.Basis, r.Kept, r.Samples)
	fmt.Fprintf(w, "  coalescing   %s\n", describeCoalescence(r.Coalescence))
	fmt.Fprintf(w, "  pair median  %s, as plain UDT would say\n", r.PairMedian)
	fmt.Fprintf(w, "  traffic      %s in %.1f s, %d packets lost\n", units.FormatSize(int64(r.Bytes)), r.Seconds, r.LostPackets)
	for _, warning := range r.Warnings {
		fmt.Fprintf(w, "  warning      %s\n", warning)
	}
	if r.Note != "" {
		fmt.Fprintln(w, r.Note)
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
