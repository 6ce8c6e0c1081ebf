package main

import (
	"encoding/json"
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
	port          uint16
	reverse, json bool
}

func newProbeCommand() *cobra.Command {
	var f probeFlags
	cmd := &cobra.Command{
		Use:   "probe HOST",
		Short: "Measure a path's capacity in seconds, with little traffic",
		Long: `Probe sends short packet trains to HOST, which runs 'xdpudt bench -s', and reports
the capacity of the path's narrowest link, in bits of whole IP packets. It also
tells whether the receiver coalesces interrupts, and is not misled if it does.`,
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
	cmd.Flags().Uint16VarP(&f.port, "port", "p", defaultBenchPort, "the server's `PORT`")
	cmd.Flags().BoolVarP(&f.reverse, "reverse", "R", false, "the server sends, and this host measures")
	cmd.Flags().BoolVarP(&f.json, "json", "J", false, "print JSON")
	return cmd
}

func (f *probeFlags) run(cmd *cobra.Command, host string) error {
	var result *probe.Result
	err := f.link.run(func(cfg *xdpudt.Config) error {
		conn, err := xdpudt.Dial(cmd.Context(), hostPort(host, f.port), cfg)
		if err != nil {
			return err
		}
		if stats := conn.Stats(); cfg.Interface != "" && stats.Path != xdpudt.PathXDP {
			_ = conn.Abort() // nothing was sent
			return missedXDPError(host, cfg.Interface, stats.FallbackReason)
		}
		r, err := probe.Run(cmd.Context(), conn, f.reverse)
		if err == nil {
			result = &r
		}
		return err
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

func printProbeJSON(w io.Writer, result *probe.Result, failure error) error {
	out := struct {
		*probe.Result
		Error string `json:"error,omitempty"`
	}{Result: result}
	if failure != nil {
		out.Error = failure.Error()
	}
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "\t")
	return encoder.Encode(out)
}

func printProbe(w io.Writer, host string, r *probe.Result) {
	direction, receiver := "to", host
	if r.Reverse {
		direction, receiver = "from", "this host"
	}
	fmt.Fprintf(w, "Path %s %s, timed by %s stamps at %s\n", direction, host, r.Timestamps, receiver)
	fmt.Fprintf(w, "  capacity     %s\n", describeEstimate(r.Estimate))
	fmt.Fprintf(w, "  basis        %s, %d of %d gaps\n", r.Basis, r.Kept, r.Samples)
	fmt.Fprintf(w, "  coalescing   %s\n", describeCoalescence(r.Coalescence))
	fmt.Fprintf(w, "  pair median  %s, as plain UDT would say\n", describeEstimate(r.PairMedian))
	fmt.Fprintf(w, "  traffic      %s in %.1f s, %d packets lost\n", units.FormatSize(int64(r.Bytes)), r.Seconds, r.LostPackets)
	if r.Lossy {
		fmt.Fprintln(w, "Many packets were lost. If a policer dropped them, the figure is the speed of its bursts; `xdpudt bench` shows the rate it allows.")
	}
}

func describeEstimate(e probe.Estimate) string {
	if e.Capacity == nil {
		return "cannot tell"
	}
	return fmt.Sprintf("%s (%s to %s)", units.FormatRate(*e.Capacity), units.FormatRate(*e.Low), units.FormatRate(*e.High))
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
