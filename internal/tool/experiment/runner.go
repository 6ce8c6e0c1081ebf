package experiment

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	"sync"

	"github.com/xdpudt/xdpudt/internal/lab/sim"
)

// Options apply to every experiment of a call.
type Options struct {
	Seed uint64
	// Quick selects short versions, with the cheaper cases only.
	Quick bool
	// Progress, if not nil, is told of each simulation that ends. It never
	// runs beside itself or the receiver of the reports.
	Progress func(done, total int)
}

// Runner runs one experiment's simulations. Experiments get the cores in order,
// so that the first reports come early.
type Runner struct {
	*pool
	turn     <-chan struct{} // closed when the one before has started all it has
	passTurn func()
}

// pool is what the experiments of a call share.
type pool struct {
	Options
	ctx   context.Context
	cores chan struct{}

	mu          sync.Mutex
	done, total int
}

// Run runs experiments side by side and gives their reports to each, in order.
func Run(ctx context.Context, experiments []Experiment, opt Options, each func(*Report) error) error {
	ctx, fail := context.WithCancelCause(ctx)
	shared := &pool{Options: opt, ctx: ctx, cores: make(chan struct{}, runtime.GOMAXPROCS(0))}
	var running sync.WaitGroup
	defer running.Wait()
	defer fail(nil)

	reports := make([]chan *Report, len(experiments))
	turn := make(chan struct{})
	close(turn)
	for i, e := range experiments {
		next := make(chan struct{})
		r := &Runner{pool: shared, turn: turn, passTurn: sync.OnceFunc(func() { close(next) })}
		reports[i], turn = make(chan *Report, 1), next
		running.Go(func() {
			defer r.passTurn()
			report := &Report{Name: e.Name, Title: e.Title}
			if err := e.Run(r, report); err != nil {
				fail(fmt.Errorf("%s: %w", e.Name, err))
				return
			}
			reports[i] <- report
		})
	}
	for _, ready := range reports {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case report := <-ready:
			shared.mu.Lock()
			err := each(report)
			shared.mu.Unlock()
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// Simulate runs scenarios in parallel, with Options.Seed added to their own.
func (r *Runner) Simulate(scenarios ...sim.Scenario) ([]*sim.Result, error) {
	r.count(0, len(scenarios))
	results, errs := make([]*sim.Result, len(scenarios)), make([]error, len(scenarios))
	var running sync.WaitGroup
	<-r.turn
	for i, s := range scenarios {
		s.Seed += r.Seed
		r.cores <- struct{}{}
		running.Go(func() {
			defer func() { <-r.cores }()
			if errs[i] = r.ctx.Err(); errs[i] == nil {
				results[i], errs[i] = sim.Run(r.ctx, s)
			}
			if errs[i] == nil {
				r.count(1, 0)
			}
		})
	}
	r.passTurn()
	running.Wait()
	return results, cmp.Or(errs...)
}

func (r *Runner) count(done, total int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.done += done
	r.total += total
	if done > 0 && r.Progress != nil {
		r.Progress(r.done, r.total)
	}
}

// pick returns quick in a quick run, and otherwise full.
func pick[T any](r *Runner, full, quick T) T {
	if r.Quick {
		return quick
	}
	return full
}
