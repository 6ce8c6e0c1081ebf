//go:build linux

// Compare measures xdpudt beside other transports, in private network
// namespaces, and prints Markdown tables. It needs root.
//
// Sender and receiver are separate processes. The contenders take turns in
// every round, so that a drifting machine treats them alike, and each figure is
// the median over the rounds.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/netpath"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// settings are the command's flags.
type settings struct {
	only     []string
	rounds   int
	duration time.Duration // zero selects each mode's own
	losses   []float64
	sizes    []int64 // of a node's objects, or nil for the mode's own
	// cases are the paths that the flags name or draw, or nil for the mode's own.
	cases []netpath.Case
	// out takes the tables, and log the progress.
	out, log io.Writer
}

func main() {
	serveIfWorker()
	if err := run(context.Background(), os.Args[1:], os.Stdout, os.Stderr); errors.Is(err, flag.ErrHelp) {
		return
	} else if err != nil {
		fmt.Fprintln(os.Stderr, "compare:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string, out, log io.Writer) error {
	s, chosen, err := parse(args, log)
	if err != nil {
		return err
	}
	if err := netlab.Available(); err != nil {
		return err
	}
	s.out = out
	fmt.Fprintf(out, "%s\n\n", machine())
	var errs []error
	for _, m := range chosen {
		errs = append(errs, m.run(ctx, s))
	}
	return errors.Join(errs...)
}

func parse(args []string, log io.Writer) (settings, []mode, error) {
	s := settings{log: log, losses: []float64{0, 0.001, 0.01}}
	flags := flag.NewFlagSet("compare", flag.ContinueOnError)
	flags.SetOutput(log)
	flags.Usage = func() { usage(flags) }
	flags.IntVar(&s.rounds, "rounds", 5, "`number` of rounds")
	seconds := flags.Float64("seconds", 0, "`length` of each run (default: the mode's own)")
	flags.Func("only", "comma-separated `contenders` (default: all)", func(list string) error {
		s.only = strings.Split(list, ",")
		return nil
	})
	flags.Func("loss", "comma-separated `percentages` for wan (default 0,0.1%,1%)", func(list string) (err error) {
		s.losses, err = parseLosses(list)
		return err
	})
	flags.Func("bytes", "`size` of the objects in requests, fetch, grpc and raft; may be repeated", func(text string) error {
		bytes, err := units.ParseSize(text)
		if s.sizes = append(s.sizes, bytes); err == nil && (bytes < 1 || bytes > 1<<30) {
			return errors.New("use 1 to 1G")
		}
		return err
	})
	flags.Func("path", "a `path` for paths or neighbour, as xdpudt sim takes it; may be repeated", func(spec string) error {
		s.cases = append(s.cases, netpath.Case{Spec: spec})
		_, err := netpath.Parse(spec, nil)
		return err
	})
	random := flags.Int("random", 0, "`number` of random paths for paths")
	seed := flags.Uint64("seed", 1, "`seed` of the random paths")
	if err := flags.Parse(args); err != nil {
		return s, nil, err
	}
	if s.rounds < 1 || !(*seconds >= 0 && *seconds <= 600) || *random < 0 || *random > 10_000 {
		return s, nil, errors.New("-rounds must be at least 1, -seconds at most 600, and -random at most 10000")
	}
	s.duration = time.Duration(*seconds * float64(time.Second))
	s.cases = append(s.cases, randomCases(*seed, *random, s.duration)...)
	chosen, err := choose(flags.Args(), s.only)
	return s, chosen, err
}

// choose returns the named modes, cut down to the contenders in only.
func choose(names, only []string) ([]mode, error) {
	if len(names) == 0 {
		names = []string{"throughput", "latency"}
	}
	var chosen []mode
	var offered []string
	for _, name := range names {
		found := false
		for _, m := range modes {
			if m.name != name && name != "all" {
				continue
			}
			found, offered = true, append(offered, m.contenderNames()...)
			m.contenders = slices.DeleteFunc(slices.Clone(m.contenders), func(c contender) bool {
				return only != nil && !slices.Contains(only, c.name)
			})
			if len(m.contenders) > 0 {
				chosen = append(chosen, m)
			}
		}
		if !found {
			return nil, fmt.Errorf("unknown mode %q (flags come first; -h lists the modes)", name)
		}
	}
	for _, name := range only {
		if !slices.Contains(offered, name) {
			return nil, fmt.Errorf("unknown contender %q (choose from %s)", name, strings.Join(offered, ", "))
		}
	}
	return chosen, nil
}

func usage(flags *flag.FlagSet) {
	w := flags.Output()
	fmt.Fprint(w, "Usage: compare [flags] [MODE...]\n\nThe default modes are throughput and latency, and \"all\" is every one.\n\n")
	for _, m := range modes {
		fmt.Fprintf(w, "  %-10s  %s (%v a run)\n%14s%s\n", m.name, m.about, m.duration, "", strings.Join(m.contenderNames(), ", "))
	}
	fmt.Fprint(w, "\nFlags:\n")
	flags.PrintDefaults()
}
