package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/bench"
	"github.com/xdpudt/xdpudt/internal/tool/affinity"
	"github.com/xdpudt/xdpudt/internal/tool/benchmetrics"
	"github.com/xdpudt/xdpudt/internal/tool/benchout"
	"github.com/xdpudt/xdpudt/internal/tool/daemon"
	"github.com/xdpudt/xdpudt/internal/tool/version"
)

func newBenchCommand() *cobra.Command {
	f := new(benchFlags)
	cmd := &cobra.Command{
		Use:   "bench (-s | -c HOST)",
		Short: "Measure a path's throughput and latency, with iperf3's flags and output",
		Long: `Measure a path with UDT. The flags, the text and the JSON are iperf3's, and the
port is UDP 9000, or 5201 if this program is called iperf3. Both ends must be xdpudt.

K, M, G and T step by 1000 in rates, which are bits per second, and by 1024 in
sizes, which are bytes.`,
		Example: `  xdpudt bench -s                               serve, over kernel UDP
  xdpudt bench -s --dev eth0                    serve, over AF_XDP
  xdpudt bench -c HOST                          send for ten seconds
  xdpudt bench -c HOST -R -P 4 -t 30 -O 2       receive four streams after a warm-up
  xdpudt bench -c HOST -n 10G --verify -J       check every byte, and print JSON
  xdpudt bench -c HOST --latency=load           time round trips beside a stream
  xdpudt bench -c HOST -u -b 0 -l 64            count how many small datagrams arrive
  xdpudt bench -c HOST -u --search              find where each frame size starts to drop`,
		Version: version.String(),
		RunE: func(cmd *cobra.Command, args []string) error {
			err := f.run(cmd, args)
			if err != nil {
				daemon.Failed(err)
			}
			return err
		},
	}
	cmd.SetVersionTemplate("xdpudt {{.Version}}\n")
	f.register(cmd)
	cmd.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		// Parsing may have stopped short of the flag that asks for JSON.
		f.output.JSON = f.output.JSON || slices.Contains(os.Args, "-J") || slices.Contains(os.Args, "--json")
		f.output.JSONStream = f.output.JSONStream || slices.Contains(os.Args, "--json-stream")
		if p, openErr := f.output.Open(); openErr == nil {
			_ = p.Close(err) // err is the one to report
		}
		return usageError(cmd, err)
	})
	return cmd
}

func (f *benchFlags) run(cmd *cobra.Command, args []string) (err error) {
	p, err := f.output.Open()
	if err != nil {
		return err
	}
	defer func() { err = p.Close(err) }()
	if err := f.check(cmd, args); err != nil {
		return usageError(cmd, err)
	}
	if f.daemon && !daemon.Detached() {
		return daemon.Detach()
	}
	if f.cpu != nil {
		if _, err := affinity.Pin(*f.cpu); err != nil {
			return err
		}
	}
	f.watch.Observer, f.watch.DiscardIntervals = p, !f.output.NeedsIntervals()
	return f.link.run(func(cfg *xdpudt.Config) error {
		cfg.DialTimeout, cfg.PeerTimeout = f.dialTimeout, f.peerTimeout
		if f.debug != "" {
			cfg.Logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
		}
		if f.serve {
			return f.runServer(cmd.Context(), cfg, p)
		}
		if f.bind != "" {
			cfg.LocalAddr = hostPort(f.bind, 0)
		}
		return f.access.reach(cmd, cfg, &f.host, &f.port, func() error { return f.runClient(cmd.Context(), cfg, p) })
	})
}

// hostPort joins a host, which may be in brackets, and a port.
func hostPort(host string, port uint16) string {
	return net.JoinHostPort(strings.TrimSuffix(strings.TrimPrefix(host, "["), "]"), strconv.Itoa(int(port)))
}

// checkBareHost refuses the HOST:PORT of send and recv where -p gives the port.
func checkBareHost(host string) error {
	if _, _, err := net.SplitHostPort(host); err == nil {
		return fmt.Errorf("name a host alone, not %q: give the port with -p", host)
	}
	return nil
}

func (f *benchFlags) runClient(ctx context.Context, cfg *xdpudt.Config, p *benchout.Printer) error {
	done, err := daemon.Ready(f.pidFile)
	if err != nil {
		return err
	}
	defer done()
	testCtx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	p.Out.Failed = stop
	p.Connecting(f.host, f.port, f.options)
	client := bench.Client{Options: f.options, Watch: f.watch, Config: cfg, FirstPort: int(f.firstPort), Wrapper: f.access.key.client()}
	report, err := client.Run(testCtx, hostPort(f.host, f.port))
	if errors.Is(err, bench.ErrInterrupted) && ctx.Err() == nil && testCtx.Err() != nil {
		err = context.Cause(testCtx)
	}
	if f.output.PlotFile != "" && benchout.CanPlot(report) {
		if plotErr := benchout.Plot(report).Save(f.output.PlotFile); plotErr != nil {
			return errors.Join(fmt.Errorf("--plot: %w", plotErr), err)
		}
	}
	return unlessInterrupted(err)
}

// unlessInterrupted makes Ctrl-C a success, as it is in iperf3.
func unlessInterrupted(err error) error {
	if errors.Is(err, bench.ErrInterrupted) {
		warn("%v", err)
		return nil
	}
	return err
}

func (f *benchFlags) runServer(ctx context.Context, cfg *xdpudt.Config, p *benchout.Printer) error {
	listener, err := xdpudt.Listen(hostPort(f.bind, f.port), cfg)
	if err != nil {
		return err
	}
	defer listener.Endpoint().Close()
	server := f.server
	server.Wrapper = f.access.key.server()
	server.Watch, server.Config, server.Pin = f.watch, cfg, affinity.Pin
	if !f.output.IsJSON() {
		server.OutputText = f.output.Text
	}
	if f.metricsAddr != "" {
		exporter := benchmetrics.New(listener.Endpoint(), p)
		addr, stop, err := exporter.Listen(f.metricsAddr)
		if err != nil {
			return err
		}
		defer func() { _ = stop() }() // the tests' outcome is settled
		server.Watch.Observer = exporter
		fmt.Fprintf(os.Stderr, "Metrics at http://%s/metrics\n", addr)
	}
	p.Listening(listener, cfg.Interface, server.OneOff)
	done, err := daemon.Ready(f.pidFile)
	if err != nil {
		return err
	}
	defer done()
	err = server.Serve(ctx, listener)
	if err == nil && server.OneOff {
		reason := "idle timeout - no client has come"
		if ctx.Err() != nil {
			reason = "interrupt - the server has terminated"
		}
		p.EnsureJSON(reason)
	}
	return unlessInterrupted(err)
}
