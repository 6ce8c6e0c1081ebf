package main

import (
	"os"
	"path/filepath"

	"github.com/spf13/cobra"
)

// calledIperf3 reports whether the binary runs by that name, as through a link.
func calledIperf3() bool { return len(os.Args) > 0 && filepath.Base(os.Args[0]) == "iperf3" }

// newIperf3Command is bench, with the defaults that iperf3's callers take for granted.
func newIperf3Command() *cobra.Command {
	cmd := newBenchCommand()
	cmd.Use, cmd.SilenceUsage, cmd.SilenceErrors = "iperf3 (-s | -c HOST)", true, true
	cmd.CompletionOptions.DisableDefaultCmd = true
	// Callers choose their flags by the version. This one is the first with --json-stream.
	cmd.SetVersionTemplate("iperf 3.17 compatible (xdpudt {{.Version}})\n")
	for name, value := range map[string]string{"port": "5201", "json-tcp": "true"} {
		flag := cmd.Flags().Lookup(name)
		flag.DefValue = value
		_ = flag.Value.Set(value) // both are valid
	}
	return cmd
}
