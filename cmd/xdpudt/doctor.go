package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/xdpudt/xdpudt/internal/tool/doctor"
)

func newDoctorCommand() *cobra.Command {
	var dev string
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "doctor [--dev IFACE]",
		Short: "Check that this host and an interface are fit for AF_XDP",
		Long: `doctor checks the kernel, capabilities, locked memory and UDP buffer limits.
With --dev it also checks that interface's driver, zero-copy support, queues,
RSS, MTU, hardware timestamps, coalescing and other XDP programs, and rehearses
opening it. A finding comes with the command that fixes it, where there is one.

It changes nothing and attaches nothing. With --dev, the exit status is 1 if
AF_XDP would not work there.`,
		Example: `  xdpudt doctor
  xdpudt doctor --dev eth0
  xdpudt doctor --dev eth0 -J`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			report := doctor.Examine(dev)
			if asJSON {
				err = printJSON(cmd.OutOrStdout(), report)
			} else {
				err = report.WriteText(cmd.OutOrStdout())
			}
			if err == nil && dev != "" && !report.Ready {
				err = fmt.Errorf("AF_XDP would not work on %s", dev)
			}
			return err
		},
	}
	cmd.Flags().StringVar(&dev, "dev", "", "also check `IFACE`")
	cmd.Flags().BoolVarP(&asJSON, "json", "J", false, "print JSON")
	complete(cmd, "dev", interfaceNames)
	return cmd
}
