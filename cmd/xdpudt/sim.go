package main

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/tool/experiment"
)

var plotFormats = []string{"svg", "png"}

type simFlags struct {
	path           pathFlags
	options        experiment.Options
	dir, plot      string
	list, markdown bool
}

func newSimCommand() *cobra.Command {
	var f simFlags
	cmd := &cobra.Command{
		Use:   "sim [EXPERIMENT...]",
		Short: "Simulate congestion control, packet by packet",
		Long: `sim runs the real protocol engine over a simulated network, in virtual time.
The same seed gives the same result.

Name experiments, or describe a path with flags. "papers" repeats the
experiments of the five papers and prints each published figure beside ours.
The first word of a name, such as "daimd", selects all that start with it.`,
		Example: `  xdpudt sim --rate 1G --rtt 100ms --queue 24ms --loss 1%
  xdpudt sim --rtt 20ms -C daimd -C aimd -t 60       one flow of each
  xdpudt sim --flows 4 --stagger 10 -t 60 --plot png
  xdpudt sim --path rate=300M,rtt=40ms,wander=10ms/100ms
  xdpudt sim survey --seed 7 --paths 100             random paths
  xdpudt sim --list
  xdpudt sim papers`,
		Args: cobra.ArbitraryArgs,
		RunE: f.run,
		ValidArgsFunction: func(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
			return experiment.Names(), cobra.ShellCompDirectiveNoFileComp
		},
	}
	fs := cmd.Flags()
	fs.SortFlags = false
	f.path.add(fs)
	fs.BoolVar(&f.options.Quick, "quick", false, "run short versions of the named experiments")
	fs.BoolVar(&f.list, "list", false, "list the named experiments")
	f.addOutput(cmd)
	cmd.AddCommand(newSurveyCommand(), newProbeSurveyCommand())
	return cmd
}

func (f *simFlags) addOutput(cmd *cobra.Command) {
	fs := cmd.Flags()
	fs.Uint64Var(&f.options.Seed, "seed", 1, "seed of all random choices")
	fs.StringVarP(&f.dir, "out", "o", "xdpudt-sim", "`directory` for CSV files and plots; '' writes none")
	fs.StringVar(&f.plot, "plot", plotFormats[0], "`format` of the plots: svg or png")
	fs.BoolVar(&f.markdown, "markdown", false, "print Markdown")
	complete(cmd, "congestion", cc.Names)
	complete(cmd, "plot", func() []string { return plotFormats })
}

func newSurveyCommand() *cobra.Command {
	var f simFlags
	var s experiment.Survey
	cmd := &cobra.Command{
		Use:   "survey",
		Short: "Try a controller beside its rivals on random paths",
		Long: `survey draws paths from 100 kbit/s to 10 Gbit/s and 50 µs to 600 ms, with queues,
policers, loss, reordering, jitter, stalls, outages and changes combined at
random. It runs one flow of each controller alone on each path, and prints the
distribution of the results, and the worst paths as commands.`,
		Example: `  xdpudt sim survey --seed 7 --paths 1000
  xdpudt sim survey -C daimd --against cubic
  xdpudt sim survey --climb 200        search around the worst paths for worse ones`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			e, err := s.Experiment()
			if err != nil {
				return usageError(cmd, err)
			}
			return f.runAll(cmd, []experiment.Experiment{e})
		},
	}
	fs := cmd.Flags()
	fs.SortFlags = false
	fs.IntVar(&s.Paths, "paths", 100, "`number` of paths")
	fs.StringVarP(&s.Controller, "congestion", "C", cc.Default().Name(), "the controller to try, as `NAME[:key=value,...]`")
	fs.StringArrayVar(&s.Rivals, "against", []string{"bbr", "cubic"}, "a rival `controller`; repeat it for several")
	fs.IntVar(&s.Climb, "climb", 0, "try this `number` of neighbours of the worst paths as well")
	f.addOutput(cmd)
	return cmd
}

func (f *simFlags) run(cmd *cobra.Command, names []string) error {
	if f.list {
		return listExperiments(cmd.OutOrStdout())
	}
	experiments, err := f.choose(cmd, names)
	if err != nil {
		return usageError(cmd, err)
	}
	return f.runAll(cmd, experiments)
}

func (f *simFlags) runAll(cmd *cobra.Command, experiments []experiment.Experiment) error {
	out := cmd.OutOrStdout()
	if !slices.Contains(plotFormats, f.plot) {
		return usageError(cmd, fmt.Errorf("unknown plot format %q: choose svg or png", f.plot))
	}
	if f.dir != "" {
		if err := os.MkdirAll(f.dir, 0o777); err != nil {
			return fmt.Errorf("%w (choose another directory with -o, or none with -o '')", err)
		}
	}
	erase := func() {}
	if isTerminal(os.Stderr) {
		erase = func() { fmt.Fprint(os.Stderr, "\r\x1b[K") }
		f.options.Progress = func(done, total int) { fmt.Fprintf(os.Stderr, "\r\x1b[K%d of %d simulations done", done, total) }
	}
	var agreed, checked int
	err := experiment.Run(cmd.Context(), experiments, f.options, func(r *experiment.Report) error {
		erase()
		agreed, checked = agreed+r.Agreed(), checked+len(r.Checks)
		return f.write(out, r)
	})
	if erase(); err != nil {
		return err
	}
	if checked > 0 {
		fmt.Fprintf(out, "%d of %d figures are within their tolerance.\n", agreed, checked)
	}
	if f.dir != "" {
		fmt.Fprintf(cmd.ErrOrStderr(), "CSV files and plots are in %s\n", f.dir)
	}
	return nil
}

func (f *simFlags) choose(cmd *cobra.Command, names []string) ([]experiment.Experiment, error) {
	if len(names) == 0 {
		e, err := f.path.experiment()
		return []experiment.Experiment{e}, cmp.Or(f.path.path.excludes(firstChanged(cmd, f.path.linkNames...)), err)
	}
	if flag := firstChanged(cmd, f.path.names...); flag != "" {
		return nil, fmt.Errorf("a named experiment has its own path: leave out either %s or --%s", names[0], flag)
	}
	return experiment.Select(names...)
}

func (f *simFlags) write(out io.Writer, r *experiment.Report) error {
	if f.dir != "" {
		if err := r.Save(f.dir, f.plot); err != nil {
			return err
		}
	}
	if f.markdown {
		return r.WriteMarkdown(out, f.dir, f.plot)
	}
	return r.WriteText(out)
}

func listExperiments(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "%s\tEvery experiment of the five papers\n", experiment.PapersName)
	for _, e := range experiment.All() {
		fmt.Fprintf(w, "%s\t%s\n", e.Name, e.Title)
	}
	return w.Flush()
}
