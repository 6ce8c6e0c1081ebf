// The tests add this file to cmd/xdpudt, a release's and today's, to learn what
// the help leaves out. It does nothing unless XDPUDT_DESCRIBE is set.
package main

import (
	"fmt"
	"os"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/metrics"
)

func init() {
	switch os.Getenv("XDPUDT_DESCRIBE") {
	case "commands":
		root := newRootCommand()
		root.InitDefaultHelpCmd()
		root.InitDefaultCompletionCmd()
		describeCommand(root)
	case "controllers":
		for _, name := range cc.Names() {
			fmt.Println(name)
		}
	case "metrics":
		describeMetrics()
	default:
		return
	}
	os.Exit(0)
}

func describeCommand(cmd *cobra.Command) {
	path := cmd.CommandPath()
	cmd.InitDefaultHelpFlag()
	describe := func(f *pflag.Flag) {
		switch {
		case f.NoOptDefVal == "":
			fmt.Printf("%s --%s takes a value\n", path, f.Name)
		case f.Value.Type() == "bool":
			fmt.Printf("%s --%s takes no value\n", path, f.Name)
		default:
			fmt.Printf("%s --%s alone means %q\n", path, f.Name, f.NoOptDefVal)
		}
		fmt.Printf("%s --%s defaults to %q\n", path, f.Name, f.DefValue)
		if f.Shorthand != "" {
			fmt.Printf("%s -%s is --%s\n", path, f.Shorthand, f.Name)
		}
	}
	cmd.LocalFlags().VisitAll(describe)
	cmd.InheritedFlags().VisitAll(describe)
	for _, sub := range cmd.Commands() {
		for _, name := range append([]string{sub.Name()}, sub.Aliases...) {
			fmt.Printf("%s %s is a command\n", path, name)
		}
		describeCommand(sub)
	}
}

type idleEndpoint struct{}

func (idleEndpoint) Stats() xdpudt.EndpointStats { return xdpudt.EndpointStats{} }

func describeMetrics() {
	registry := prometheus.NewRegistry()
	registry.MustRegister(metrics.NewCollector(idleEndpoint{}, nil))
	families, err := registry.Gather()
	cobra.CheckErr(err)
	for _, family := range families {
		for _, series := range family.GetMetric() {
			fmt.Printf("%s %s", family.GetType(), family.GetName())
			for _, label := range series.GetLabel() {
				fmt.Printf(" %s=%q", label.GetName(), label.GetValue())
			}
			fmt.Println()
		}
	}
}
