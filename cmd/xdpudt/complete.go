package main

import (
	"net"

	"github.com/spf13/cobra"
)

// complete has the shell offer words as the values of a flag.
func complete(cmd *cobra.Command, flag string, words func() []string) {
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, func(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
		return words(), cobra.ShellCompDirectiveNoFileComp
	}))
}

func interfaceNames() []string {
	interfaces, _ := net.Interfaces() // on an error there is nothing to offer
	names := make([]string, len(interfaces))
	for i, iface := range interfaces {
		names[i] = iface.Name
	}
	return names
}
