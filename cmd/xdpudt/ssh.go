package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/xdpudt/xdpudt/internal/tool/remote"
	"github.com/xdpudt/xdpudt/internal/tool/sshargs"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

const (
	// sshLink is the name under which the program is `xdpudt ssh`, for scp -S.
	sshLink = "xdpudt-ssh"
	// sshOptionsVariable holds options that come before those of the command line.
	sshOptionsVariable = "XDPUDT_SSH_OPTIONS"
	// sshFailure is the exit status that ssh keeps for its own failures.
	sshFailure = 255
	// sshPeerTimeout is longer than elsewhere, since ssh tells of most deaths at once.
	sshPeerTimeout = 30 * time.Second
)

type sshFlags struct {
	client remote.Client
	help   bool
}

func registerRemoteFlags(fs *pflag.FlagSet, r *remote.Remote) {
	r.PeerTimeout = sshPeerTimeout
	fs.Var(&r.Ports, "ports", "use a UDP port in this range, at both ends (default any)")
	fs.StringVar(&r.Dev, "remote-dev", "", "use AF_XDP on `IFACE` at the remote end")
	fs.Var(units.RateFlag(&r.Rate), "bitrate", "the most bits per second in each direction, such as 500M")
	fs.Var(units.DurationFlag(&r.PeerTimeout, 0), "peer-timeout", "the silence after which UDP counts as lost; if given, the same for ssh")
}

// command is for help and for its flags. It is never executed: see runIfSSH.
func (f *sshFlags) command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ssh [OPTIONS] [USER@]HOST COMMAND...",
		Short: "Run a remote command as ssh does, with its data encrypted over UDT",
		Long: `Run COMMAND on HOST as ssh does, for rsync, git, scp and pipes. The system's ssh
logs in and starts xdpudt there. The command's input and output then travel
over UDT, under TLS 1.3 with one-time keys. While UDP is blocked or slower, they go
through ssh.

Short options are ssh's. A session with a terminal, without a command or with a
forced one is handed to ssh itself. The exit status is the command's, or 255 for
a failure.

A link named xdpudt-ssh is this command. XDPUDT_SSH_OPTIONS holds further options.`,
		Example: `  rsync -a -e 'xdpudt ssh' data/ HOST:data/
  GIT_SSH_COMMAND='xdpudt ssh' git clone HOST:repo
  scp -S xdpudt-ssh big.iso HOST:
  tar c data | xdpudt ssh --stats --ports 9000-9100 HOST tar x`,
		DisableFlagsInUseLine: true,
		Run:                   func(*cobra.Command, []string) {},
	}
	fs, c := cmd.Flags(), &f.client
	fs.SortFlags = false
	fs.StringVar(&c.Path, "remote-path", "xdpudt", "the `PATH` of xdpudt on HOST")
	fs.StringVar(&c.LocalDev, "dev", "", "use AF_XDP on `IFACE` at this end")
	registerRemoteFlags(fs, &c.Remote)
	fs.Var(units.DurationFlag(&c.ConnectTimeout, time.Millisecond), "connect-timeout", "how long to wait for UDP (default 1.5s and 8 round trips)")
	fs.Var(units.DurationFlag(&c.StartTimeout, 0), "start-timeout", "how long xdpudt may take to start on HOST (default 4s, or 20s with --no-fallback)")
	fs.BoolVar(&c.NoFallback, "no-fallback", false, "fail if UDP is blocked, before the command starts")
	fs.BoolVar(&c.Stats, "stats", false, "end with the rate and the bottleneck, on standard error")
	fs.BoolVar(&f.help, "help", false, "print this help")
	complete(cmd, "dev", interfaceNames)
	return cmd
}

func newSSHCommand() *cobra.Command { return new(sshFlags).command() }

// parse reads the environment's options and then args, into cmd's flags and f.
func (f *sshFlags) parse(cmd *cobra.Command, args []string) error {
	fs := cmd.Flags()
	takesValue := func(name string) bool { return fs.Lookup(name) != nil && fs.Lookup(name).NoOptDefVal == "" }
	preset, err := sshargs.Words(os.Getenv(sshOptionsVariable))
	if err != nil {
		return fmt.Errorf("%s: %w", sshOptionsVariable, err)
	}
	if stray := sshargs.Parse(preset, takesValue).Host; stray != "" {
		return fmt.Errorf("%s is for options only, not %q", sshOptionsVariable, stray)
	}
	f.client.Line = sshargs.Parse(append(preset, args...), takesValue)
	if err := fs.Parse(f.client.Line.Long); err != nil {
		return fmt.Errorf("%w\nTry 'xdpudt ssh --help'", err)
	}
	return nil
}

// runIfSSH runs `xdpudt ssh` and exits, if that is the command. It comes before
// all else, because ssh's options, signals and exit status differ from ours.
func runIfSSH() {
	var args []string
	switch {
	case filepath.Base(os.Args[0]) == sshLink || filepath.Base(os.Args[0]) == "ssh":
		args = os.Args[1:]
	case len(os.Args) > 1 && os.Args[1] == "ssh":
		args = os.Args[2:]
	default:
		return
	}
	status, err := runSSH(args)
	if err != nil {
		status = sshFailure
		if _, stopped := errors.AsType[signalError](err); !stopped && !errors.Is(err, remote.ErrSSH) {
			sshWarn("%v", err)
		}
	}
	os.Exit(status)
}

// sshWarn is warn for a standard error that ssh may have made non-blocking.
func sshWarn(format string, args ...any) {
	_, _ = io.WriteString(remote.Stderr(), "xdpudt: "+fmt.Sprintf(format, args...)+"\n")
}

func runSSH(args []string) (status int, err error) {
	f := new(sshFlags)
	cmd := f.command()
	if err := f.parse(cmd, args); err != nil {
		return 0, err
	}
	line := f.client.Line
	if f.help || len(args) == 1 && args[0] == "-h" {
		(&cobra.Command{Use: "xdpudt"}).AddCommand(cmd)
		return 0, cmd.Help()
	}
	if len(args) == 0 {
		return 0, errors.New("name a HOST and a COMMAND\nTry 'xdpudt ssh --help'")
	}
	if recursive, err := line.EndRecursion(); recursive {
		return 0, err
	}
	ctx := sshSignalContext()
	if f.client.SSH, err = sshargs.Find(ctx); err != nil {
		return 0, err
	}
	f.client.Warn, f.client.EndOnSilence = sshWarn, cmd.Flags().Changed("peer-timeout")
	outcome, err := f.client.Run(ctx)
	return outcome.Status, err
}

// sshSignalContext ends at a signal that would end ssh. rsync sends USR1, and
// sftp has INT ignored.
func sshSignalContext() context.Context {
	signals := make(chan os.Signal, 1)
	for _, s := range []os.Signal{syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM, syscall.SIGUSR1, syscall.SIGUSR2} {
		if !signal.Ignored(s) {
			signal.Notify(signals, s)
		}
	}
	ctx, cancel := context.WithCancelCause(context.Background())
	go func() { cancel(signalError{(<-signals).(syscall.Signal)}) }()
	return ctx
}
