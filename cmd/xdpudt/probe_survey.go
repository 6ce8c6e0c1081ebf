package main

import (
	"errors"
	"fmt"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/xdpudt/xdpudt/internal/lab/netpath"
	"github.com/xdpudt/xdpudt/internal/tool/probe/survey"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

const maxProbedPaths = 100_000

func newProbeSurveyCommand() *cobra.Command {
	s := survey.Survey{Bounds: netpath.Everywhere, Probe: survey.Simulate, Workers: runtime.GOMAXPROCS(0)}
	var wire bool
	var worst uint
	var load float64
	cmd := &cobra.Command{
		Use:   "probe",
		Short: "Try the capacity probe on random paths",
		Long: `probe runs 'xdpudt probe' over the random paths of 'xdpudt sim survey', with cross
traffic and interrupt coalescing added, and holds each result against the truth.

With --wire the packets are real, and cross the emulated wire between two network
namespaces at 1 to 600 Mbit/s. That needs root and an idle machine.`,
		Example: `  xdpudt sim probe --seed 7 --paths 500
  xdpudt sim probe --load                with streams that load the simulated link
  xdpudt sim probe --live 3%             the capacity column of bench at a low -b
  sudo xdpudt sim probe --wire --seed 7 --paths 30`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if s.Paths < 1 || s.Paths > maxProbedPaths {
				return usageError(cmd, errors.New("--paths must be from 1 to 100000"))
			}
			if cmd.Flags().Changed("live") {
				if wire || s.Load || load == 0 {
					return usageError(cmd, errors.New("--live takes a share above 0, such as 3% or 100%, and no --wire or --load"))
				}
				s.Probe = survey.Watch(load)
			}
			if wire {
				s.Bounds, s.Probe, s.Workers = survey.OnTheWire, survey.Emulate, 1
				s.Progress = func(o survey.Outcome) { fmt.Fprintln(cmd.ErrOrStderr(), o) }
			}
			outcomes, err := s.Run(cmd.Context())
			if err != nil {
				return err
			}
			return survey.Write(cmd.OutOrStdout(), outcomes, int(min(worst, maxProbedPaths)))
		},
	}
	fs := cmd.Flags()
	fs.SortFlags = false
	fs.IntVar(&s.Paths, "paths", 100, "`number` of paths")
	fs.Uint64Var(&s.Seed, "seed", 1, "seed of all random choices")
	fs.BoolVar(&s.Load, "load", false, "try 'xdpudt probe --load'")
	fs.BoolVar(&wire, "wire", false, "send real packets through the emulated wire")
	fs.Var(units.PercentFlag(&load), "live", "judge the estimate of a transfer at this share of the link's rate instead, within 10%")
	fs.UintVar(&worst, "worst", 3, "list this `number` of the results that are furthest off")
	return cmd
}
