// Package study sweeps a receiver's interrupt coalescing, on a real NIC or on
// the emulated wire, and records what each setting does.
package study

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/datapath/nic"
	"github.com/xdpudt/xdpudt/internal/tool/probe"
	"github.com/xdpudt/xdpudt/internal/tool/study/analysis"
	"github.com/xdpudt/xdpudt/internal/tool/study/samples"
	"github.com/xdpudt/xdpudt/internal/udt/units"
)

const (
	latencyTime = 200 * time.Millisecond
	maxRxUsecs  = 10_000
	maxRxFrames = 65_535
	minGoodput  = 100 * time.Millisecond
)

// Rig is a receiver whose coalescing can be set, and a sender to measure with.
type Rig interface {
	// Header describes the rig for the report.
	Header() samples.Header
	// Original is the setting that the rig was found with.
	Original() nic.Coalescing
	// Set applies c and returns what then holds. The error is nic.ErrRefused
	// if the driver has no such setting.
	Set(c nic.Coalescing) (nic.Coalescing, error)
	// Dial connects to the sender's bench server.
	Dial(ctx context.Context) (*xdpudt.Conn, error)
	// Close puts back the original setting.
	Close() error
}

// Plan is what to sweep.
type Plan struct {
	// Each of RxUsecs is tried with the device's own rx-frames. Each of
	// RxFrames is tried with the largest of RxUsecs.
	RxUsecs, RxFrames []uint
	Adaptive          bool
	Repeats           int
	// GoodputTime is the length of each run's bulk transfer.
	GoodputTime time.Duration
	// Capacity, in bit/s, overrides the rig's idea of it unless zero.
	Capacity float64
}

// Check reports what is out of range.
func (p Plan) Check() error {
	switch {
	case len(p.RxUsecs) == 0 || slices.Max(p.RxUsecs) > maxRxUsecs:
		return fmt.Errorf("--rx-usecs takes values from 0 to %d", maxRxUsecs)
	case len(p.RxFrames) > 0 && slices.Max(p.RxFrames) > maxRxFrames:
		return fmt.Errorf("--rx-frames takes values up to %d", maxRxFrames)
	case p.Repeats < 1 || p.Repeats > samples.MaxRuns/(len(p.RxUsecs)+len(p.RxFrames)+1):
		return fmt.Errorf("--repeats must be 1 or more, and make at most %d runs in all", samples.MaxRuns)
	case p.GoodputTime < minGoodput || p.GoodputTime > probe.MaxBulkTime:
		return fmt.Errorf("--time must be from %v to %v", minGoodput, probe.MaxBulkTime)
	}
	return nil
}

func (p Plan) settings(original nic.Coalescing) []nic.Coalescing {
	var all []nic.Coalescing
	add := func(c nic.Coalescing) {
		if !slices.Contains(all, c) {
			all = append(all, c)
		}
	}
	for _, usecs := range p.RxUsecs {
		add(nic.Coalescing{RxUsecs: uint32(usecs), RxFrames: original.RxFrames})
	}
	for _, frames := range p.RxFrames {
		if frames > 0 {
			add(nic.Coalescing{RxUsecs: uint32(slices.Max(p.RxUsecs)), RxFrames: uint32(frames)})
		}
	}
	if p.Adaptive {
		original.Adaptive = true
		add(original)
	}
	return all
}

// Sweep measures each of plan's settings, writes the samples to out as CSV, and
// a line per run to progress. Repeats go round the settings in turn, so that a
// drift of the machine touches all alike. It returns how many runs it wrote,
// also with an error.
func Sweep(ctx context.Context, rig Rig, plan Plan, out, progress io.Writer) (runs int, err error) {
	settings, refused, err := accepted(ctx, rig, plan, progress)
	if err != nil {
		return 0, err
	}
	header := rig.Header()
	if header.Note != "" {
		fmt.Fprintln(progress, header.Note)
	}
	describeMachine(&header)
	if plan.Capacity > 0 {
		header.CapacityKbit, header.CapacitySource = samples.Some(int64(plan.Capacity/1e3)), analysis.GivenCapacity
	}
	if len(refused) > 0 {
		header.Note = strings.TrimSpace(fmt.Sprintf("%s The driver refused: %.500s.", strings.TrimSpace(header.Note), strings.Join(refused, "; ")))
	}
	w, err := samples.NewWriter(out, header)
	if err != nil {
		return 0, err
	}
	for total := plan.Repeats * len(settings); runs < total; runs++ {
		setting := settings[runs%len(settings)]
		run, packets, err := measure(ctx, rig, setting, plan.GoodputTime)
		if err != nil {
			return runs, fmt.Errorf("with %v: %w", setting, err)
		}
		if err := w.WriteRun(run, packets); err != nil {
			return runs, err
		}
		fmt.Fprintf(progress, "[%*d/%d] %-28s goodput %-12s round trip %s\n", len(fmt.Sprint(total)), runs+1, total, analysis.SettingName(run),
			units.FormatRate(1e3*float64(run.GoodputKbit.Value)), units.FormatDuration(time.Duration(run.RTTMedianNanos.Value)))
	}
	return runs, nil
}

// accepted tries each setting once. Few drivers have all three knobs.
func accepted(ctx context.Context, rig Rig, plan Plan, progress io.Writer) (settings []nic.Coalescing, refused []string, err error) {
	var held []nic.Coalescing
	for _, c := range plan.settings(rig.Original()) {
		if ctx.Err() != nil {
			return nil, nil, context.Cause(ctx)
		}
		switch holds, err := rig.Set(c); {
		case errors.Is(err, nic.ErrRefused):
			name := analysis.SettingName(runOf(c))
			fmt.Fprintf(progress, "Skipping %s: %v.\n", name, nic.ErrRefused)
			refused = append(refused, name)
		case err != nil:
			return nil, nil, err
		case !slices.Contains(held, holds): // on Intel's drivers, one of the timers may be the adaptive mode
			settings, held = append(settings, c), append(held, holds)
		}
	}
	if len(settings) == 0 {
		return nil, nil, errors.New("the driver refuses every setting; see what it has with `ethtool -c`, and choose with --rx-usecs and --rx-frames")
	}
	return settings, refused, nil
}

func runOf(c nic.Coalescing) samples.Run {
	run := samples.Run{RxUsecs: samples.Some(int64(c.RxUsecs)), RxFrames: samples.Some(int64(c.RxFrames)), Adaptive: samples.Some(0)}
	if c.Adaptive {
		run.Adaptive.Value = 1
	}
	if c.Adaptive && c.Switchless {
		run.Label = fmt.Sprintf("adaptive (%v)", c)
	}
	return run
}

func measure(ctx context.Context, rig Rig, c nic.Coalescing, goodputTime time.Duration) (run samples.Run, packets []samples.Packet, err error) {
	if c, err = rig.Set(c); err != nil {
		return run, nil, err
	}
	conn, err := rig.Dial(ctx)
	if err != nil {
		return run, nil, err
	}
	run = runOf(c)
	err = probe.Receive(ctx, conn, func(r *probe.Receiver) error {
		trips, err := r.RoundTrips(latencyTime)
		if err != nil {
			return err
		}
		run.RTTMedianNanos, run.RTTP99Nanos = samples.Some(int64(trips[len(trips)/2])), samples.Some(int64(trips[len(trips)*99/100]))

		arrivals, err := r.Trains()
		if err != nil {
			return err
		}
		for _, a := range arrivals {
			packets = append(packets, samples.Packet{
				Number: a.Number, Bytes: a.Bytes, Sent: a.Sent, Hardware: a.Hardware, Kernel: a.Kernel, User: a.User,
			})
		}

		cpu := watchCPU()
		goodput, batches, err := r.Goodput(goodputTime)
		run.GoodputKbit, run.CPUPermille = samples.Some(int64(goodput/1e3)), cpu()
		run.BulkBatchPackets = samples.Some(int64(max(batches.BatchPackets, 1)))
		if batches.Hold > 0 {
			run.BulkHoldNanos = samples.Some(int64(batches.Hold))
		}
		return err
	})
	return run, packets, err
}
