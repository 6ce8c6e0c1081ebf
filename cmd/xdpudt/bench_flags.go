package main

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/bench"
	"github.com/xdpudt/xdpudt/internal/tool/benchout"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

const defaultBenchPort = 9000

type benchFlags struct {
	link      linkFlags
	datagrams datagramFlags
	output    benchout.Options
	watch     bench.Watch

	port           uint16
	bind, pidFile  string
	metricsAddr    string
	debug          string
	cpu            *int
	peerTimeout    time.Duration
	serverFlags    *pflag.FlagSet
	clientFlags    *pflag.FlagSet
	serve, daemon  bool
	server         bench.Server
	host           string
	options        bench.Options
	controller     controllerFlag
	fairQueuedRate xdpudt.BitRate
	firstPort      uint16
	dialTimeout    time.Duration
	access         accessFlags
}

func (f *benchFlags) register(cmd *cobra.Command) {
	// The help lists each group under its own heading.
	f.serverFlags, f.clientFlags = flagGroup(cmd, f.registerServer), flagGroup(cmd, f.registerClient)
	common := flagGroup(cmd, f.registerCommon)
	link := flagGroup(cmd, f.link.register)
	registerForeignFlags(cmd.Flags())
	cmd.SetUsageFunc(func(cmd *cobra.Command) error {
		_, err := fmt.Fprintf(cmd.OutOrStderr(), "Usage:\n  %s\n\nExamples:\n%s\n\nServer or client:\n%s\nNetwork:\n%s\nServer:\n%s\nClient:\n%s",
			cmd.UseLine(), cmd.Example, common.FlagUsages(), link.FlagUsages(), f.serverFlags.FlagUsages(), f.clientFlags.FlagUsages())
		return err
	})
}

// flagGroup adds flags to cmd, and returns them as a set of their own.
func flagGroup(cmd *cobra.Command, register func(*cobra.Command)) *pflag.FlagSet {
	group := new(cobra.Command)
	group.Flags().SortFlags = false
	register(group)
	cmd.Flags().AddFlagSet(group.Flags())
	return group.Flags()
}

func (f *benchFlags) registerCommon(cmd *cobra.Command) {
	fs := cmd.Flags()
	f.watch.Interval, f.watch.StallTimeout, f.peerTimeout = time.Second, 2*time.Minute, xdpudt.DefaultPeerTimeout
	fs.Uint16VarP(&f.port, "port", "p", defaultBenchPort, "the server's UDP `PORT`")
	fs.StringVarP(&f.bind, "bind", "B", "", "use the local address `HOST`")
	f.access.key.register(fs)
	fs.VarP(units.DurationFlag(&f.watch.Interval, time.Second), "interval", "i", "time between reports; 0 for one at the end")
	registerOutputFlags(&f.output, fs)
	fs.FuncP("affinity", "A", "run on CPU `n`; a client's n,m also moves the server to CPU m", f.setAffinity)
	fs.StringVarP(&f.pidFile, "pidfile", "I", "", "write the process ID to `FILE`, on a server once it is ready")
	fs.Var(units.DurationFlag(&f.watch.StallTimeout, time.Millisecond), "rcv-timeout", "fail a test that moves no data for this long")
	fs.Var(units.DurationFlag(&f.peerTimeout, time.Millisecond), "snd-timeout", "fail a test whose peer is silent for this long")
	fs.StringVarP(&f.debug, "debug", "d", "", "log connection events on standard error; any `level` means the same")
	fs.Lookup("debug").NoOptDefVal = "4"
	fs.BoolP("version", "v", false, "print the version")
}

func (f *benchFlags) registerServer(cmd *cobra.Command) {
	fs, s := cmd.Flags(), &f.server
	fs.BoolVarP(&f.serve, "server", "s", false, "wait for clients")
	fs.BoolVarP(&s.OneOff, "one-off", "1", false, "run one test, then exit")
	fs.BoolVarP(&f.daemon, "daemon", "D", false, "go into the background once ready")
	fs.Var(units.DurationFlag(&s.IdleTimeout, time.Second), "idle-timeout", "with -1, exit if no client has come by then")
	fs.Var(units.DurationFlag(&s.Limits.Duration, time.Second), "server-max-duration", "refuse or end longer tests")
	fs.Func("server-bitrate-limit", "refuse or end tests that pass `rate[/secs]` together (averaged over 5 s)", f.setRateLimit)
	fs.IntVar(&s.Limits.Clients, "max-clients", 32, "run at most `N` tests at once")
	fs.StringVar(&f.metricsAddr, "metrics", "", "serve Prometheus at /metrics on the TCP address `[HOST]:PORT`")
}

func (f *benchFlags) registerClient(cmd *cobra.Command) {
	fs, o := cmd.Flags(), &f.options
	f.dialTimeout = xdpudt.DefaultDialTimeout
	fs.StringVarP(&f.host, "client", "c", "", "test against the server `HOST`")
	f.registerDatagrams(fs)
	fs.VarP(units.DurationFlag(&o.Duration, time.Second), "time", "t", "how long to send; 0 for until Ctrl-C (default 10s)")
	fs.VarP(units.SizeFlag(&o.Bytes), "bytes", "n", "how much to send, in place of -t")
	fs.VarP(units.SizeFlag(&o.Blocks), "blockcount", "k", "how many blocks to send, in place of -t")
	fs.VarP(units.SizeFlag(&o.BlockBytes), "length", "l", "the size of a block (default 128K), a datagram, or a --latency message (default 64)")
	fs.VarP(units.RateFlag(&o.Rate), "bitrate", "b", "bits per second of each stream; 0 for no limit")
	fs.IntVarP(&o.Streams, "parallel", "P", 1, "run `N` streams at once")
	fs.BoolVarP(&o.Reverse, "reverse", "R", false, "the server sends")
	fs.BoolVar(&o.Bidir, "bidir", false, "both ends send")
	fs.VarP(units.DurationFlag(&o.Omit, time.Second), "omit", "O", "a warm-up to leave out of the totals")
	fs.VarP(units.SizeFlag(&o.WindowBytes), "window", "w", "bound each stream's buffers, at both ends")
	fs.IntVarP(&o.MSS, "set-mss", "M", 0, "put at most `N` bytes of payload in a packet")
	f.controller.register(cmd)
	fs.BoolVar(&o.Verify, "verify", false, "check every byte received")
	fs.StringVar((*string)(&o.Latency), "latency", "", "time round trips: alone, or with `=load` beside the streams")
	fs.Lookup("latency").NoOptDefVal = string(bench.LatencyIdle)
	complete(cmd, "latency", func() []string { return []string{string(bench.LatencyIdle), string(bench.LatencyLoaded)} })
	fs.StringVar(&f.output.PlotFile, "plot", "", "draw the intervals, or a search, in `FILE`, which ends in .svg or .png")
	fs.StringVarP(&o.Title, "title", "T", "", "begin every line with `TEXT`")
	fs.StringVar(&o.ExtraData, "extra-data", "", "put `TEXT` in both ends' JSON")
	fs.BoolVar(&o.ServerOutput, "get-server-output", false, "print the server's report too")
	f.access.registerSSH(fs)
	fs.Uint16Var(&f.firstPort, "cport", 0, "the first stream's local `PORT`; the others follow it")
	fs.Var(units.DurationFlag(&f.dialTimeout, time.Millisecond), "connect-timeout", "how long to try to reach the server")
	fs.Var(units.RateFlag(&f.fairQueuedRate), "fq-rate", "the same as -b; the lower of the two applies")
	fs.Var(units.RateFlag(&o.Rate), "bandwidth", "the old name of --bitrate")
	fs.Lookup("bandwidth").Hidden = true
}

func (f *benchFlags) setAffinity(text string) error {
	mine, theirs, both := strings.Cut(text, ",")
	n, err := strconv.ParseUint(mine, 10, 16)
	f.cpu = new(int(n))
	if err == nil && both {
		n, err = strconv.ParseUint(theirs, 10, 16)
		f.options.ServerCPU = new(int(n))
	}
	if err != nil {
		return errors.New("want a CPU's number, or on a client its own and the server's, such as 2,3")
	}
	return nil
}

func (f *benchFlags) setRateLimit(text string) error {
	limits := &f.server.Limits
	if i := strings.LastIndexByte(text, '/'); i >= 0 {
		if window, err := units.ParseDuration(text[i+1:], time.Second); err == nil {
			if window < 100*time.Millisecond || window > time.Minute {
				return errors.New("the time to average over must be from 0.1 to 60 seconds")
			}
			text, limits.RateWindow = text[:i], window
		}
	}
	return units.RateFlag(&limits.Rate).Set(text)
}

// check refuses what the flags cannot mean together, and settles what they do.
// It comes before anything is printed or opened.
func (f *benchFlags) check(cmd *cobra.Command, args []string) error {
	fs := cmd.Flags()
	if err := checkForeignFlags(fs); err != nil {
		return err
	}
	if err := f.checkRole(fs, args); err != nil {
		return err
	}
	o, every := &f.options, f.watch.Interval
	switch {
	case every != 0 && (every < 100*time.Millisecond || every > time.Minute):
		return errors.New("the interval (-i) must be from 0.1 to 60 seconds, or 0")
	case o.Streams < 1:
		return errors.New("the number of streams (-P) must be from 1 to 128")
	case f.server.Limits.Clients < 1:
		return errors.New("--max-clients must be at least 1")
	case f.port == 0 && !f.serve:
		return errors.New("the port (-p) must be from 1 to 65535")
	}
	if every == 0 {
		f.watch.Interval = bench.Forever
	}
	// As in iperf3, an end condition of 0 never comes.
	if o.Duration == 0 && (fs.Changed("time") || o.Bytes == 0 && o.Blocks == 0 && firstChanged(cmd, "bytes", "blockcount") != "") {
		o.Duration = bench.Forever
	}
	if err := f.checkDatagrams(fs); err != nil {
		return err
	}
	if f.fairQueuedRate > 0 && (o.Rate == 0 || f.fairQueuedRate < o.Rate) {
		o.Rate = f.fairQueuedRate
	}
	if err := checkWindow(o.WindowBytes); err != nil {
		return err
	}
	o.Controller = f.controller.spec
	_, linkErr := f.link.config()
	return cmp.Or(o.Validate(), linkErr, f.output.Check())
}

func (f *benchFlags) checkRole(fs *pflag.FlagSet, args []string) (err error) {
	if err := checkBareHost(f.host); err != nil {
		return err
	}
	switch {
	case len(args) > 0 && f.options.Latency != "" && (args[0] == "load" || args[0] == "idle"):
		return fmt.Errorf("write --latency=%s, with the equals sign", args[0])
	case len(args) > 0 && fs.Changed("search") && strings.HasSuffix(args[0], "%"):
		return fmt.Errorf("write --search=%s, with the equals sign", args[0])
	case len(args) > 0:
		return fmt.Errorf("unexpected argument %q", args[0])
	case f.serve && fs.Changed("client"):
		return errors.New("cannot be both server (-s) and client (-c)")
	case !f.serve && f.host == "":
		return errors.New("must either be a client (-c HOST) or a server (-s)")
	case f.serve && f.options.ServerCPU != nil:
		return errors.New("a server's -A takes one CPU")
	}
	other, role := f.serverFlags, "server (-s)"
	if f.serve {
		other, role = f.clientFlags, "client (-c)"
	}
	other.VisitAll(func(flag *pflag.Flag) {
		if flag.Changed {
			err = fmt.Errorf("%s is for a %s only", flagNames(flag), role)
		}
	})
	return err
}

func flagNames(flag *pflag.Flag) string {
	if flag.Shorthand == "" {
		return "--" + flag.Name
	}
	return fmt.Sprintf("-%s (--%s)", flag.Shorthand, flag.Name)
}

func registerOutputFlags(o *benchout.Options, fs *pflag.FlagSet) {
	fs.VarP(&o.Format, "format", "f", "the unit of rates: lower case for bits, upper case for bytes")
	fs.BoolVarP(&o.JSON, "json", "J", false, "print each test as one JSON object")
	fs.BoolVar(&o.JSONStream, "json-stream", false, "print a line of JSON for each event, as it happens")
	fs.BoolVar(&o.ClaimTCP, "json-tcp", false, `call the protocol "TCP" in JSON, for readers that insist on it`)
	fs.BoolVarP(&o.Verbose, "verbose", "V", false, "print more detail")
	fs.StringVar(&o.LogFile, "logfile", "", "append the output to `FILE`")
	fs.StringVar(&o.Timestamps, "timestamps", "", "begin every line with the time, in strftime's `FORMAT`")
	fs.Lookup("timestamps").NoOptDefVal = "%c "
	fs.Bool("forceflush", false, "flush every line, as is always done")
}
