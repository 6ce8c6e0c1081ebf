package main

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/bench"
	"github.com/xdpudt/xdpudt/internal/tool/affinity"
	"github.com/xdpudt/xdpudt/internal/tool/benchout"
	"github.com/xdpudt/xdpudt/internal/tool/remote"
	"github.com/xdpudt/xdpudt/internal/tool/secure"
	"github.com/xdpudt/xdpudt/internal/tool/sshargs"
)

// newSSHRemoteCommand is what `xdpudt ssh` and --ssh start on the other host.
func newSSHRemoteCommand() *cobra.Command {
	server := remote.Server{Bench: serveOneTest, Warn: func(format string, args ...any) { warn("at the remote end: "+format, args...) }}
	cmd := &cobra.Command{
		Use:    remote.ServerCommand + " PROTOCOL SERVICE",
		Hidden: true,
		Args:   cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			return server.Run(cmd.Context(), args[0], remote.Service(args[1]))
		},
	}
	registerRemoteFlags(cmd.Flags(), &server.Remote)
	return cmd
}

// serveOneTest leaves it to the client to report a failed test.
func serveOneTest(ctx context.Context, l *xdpudt.Listener, cfg *xdpudt.Config, id *secure.Identity) error {
	server := bench.Server{
		Config: cfg, Pin: affinity.Pin, OutputText: new(benchout.Options).Text,
		Wrapper: secure.Wrapper{Secure: id.Server},
	}
	_ = server.Serve(ctx, l)
	return nil
}

// accessFlags are those with which bench and probe get a server that is theirs alone.
type accessFlags struct {
	key     keyFlag
	ssh     bool
	options string
}

func (f *accessFlags) registerSSH(fs *pflag.FlagSet) {
	fs.BoolVar(&f.ssh, "ssh", false, "start a server on [USER@]HOST by ssh, for this test and this client alone")
	fs.StringVar(&f.options, "ssh-options", "", "`OPTIONS` of xdpudt ssh for that, such as '-p 2222 --ports 9000-9100'")
}

// reach calls use. With --ssh it starts the server first, and sets host, port
// and the key to that server's.
func (f *accessFlags) reach(cmd *cobra.Command, cfg *xdpudt.Config, host *string, port *uint16, use func() error) error {
	switch {
	case !f.ssh && f.options != "":
		return errors.New("--ssh-options needs --ssh")
	case !f.ssh:
		return use()
	case f.key.id != nil:
		return errors.New("--ssh makes keys of its own: leave out --key")
	}
	args, err := sshargs.Words(f.options)
	if err != nil {
		return fmt.Errorf("--ssh-options: %w", err)
	}
	if family, ok := strings.CutPrefix(cfg.Network, "udp"); ok && family != "" {
		args = append(args, "-"+family)
	}
	ssh := new(sshFlags)
	if err := ssh.parse(ssh.command(), append(args, "-T", "-oRemoteCommand=none", "--", strings.NewReplacer("[", "", "]", "").Replace(*host))); err != nil {
		return err
	}
	target := ssh.client.Target
	if target.Line.Host == "" || len(target.Line.Command) > 0 {
		return fmt.Errorf("--ssh-options takes only the options of xdpudt ssh, not %q", f.options)
	}
	if target.SSH, err = sshargs.Find(cmd.Context()); err != nil {
		return err
	}
	if cmd.Flags().Changed("port") {
		target.Ports = remote.Ports{First: *port, Last: *port}
	}
	return target.WithBench(cmd.Context(), cfg, func(server netip.AddrPort, id *secure.Identity) error {
		*host, *port, f.key.id = server.Addr().Unmap().String(), server.Port(), id
		return use()
	})
}
