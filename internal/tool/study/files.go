package study

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/xdpudt/xdpudt/internal/tool/study/analysis"
	"github.com/xdpudt/xdpudt/internal/tool/study/effect"
	"github.com/xdpudt/xdpudt/internal/tool/study/report"
)

// Record sweeps rig into a new CSV file, and closes rig however that ends. Runs
// that were finished stay in the file.
func Record(ctx context.Context, rig Rig, plan Plan, path string, progress io.Writer) (err error) {
	defer func() { err = errors.Join(err, rig.Close()) }()
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and samples are never overwritten; choose another name with -o", path)
	} else if err != nil {
		return err
	}
	runs, err := Sweep(ctx, rig, plan, file, progress)
	err = errors.Join(err, file.Close())
	if runs == 0 {
		return errors.Join(err, os.Remove(path))
	}
	if err != nil {
		fmt.Fprintf(progress, "%s has the %d runs that finished; --from makes a report of it.\n", path, runs)
	}
	return err
}

// Load analyses the samples or the capture in a file, or for "-" in standard
// input. A capacity above zero, in bit/s, overrides the file's own.
func Load(ctx context.Context, path string, capacity float64) (*analysis.Study, error) {
	file := os.Stdin
	if path != "-" {
		var err error
		if file, err = os.Open(path); err != nil {
			return nil, err
		}
		defer file.Close()
	}
	s, err := analysis.Read(cancellable{ctx, file}, capacity)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", file.Name(), err)
	}
	return s, nil
}

type cancellable struct {
	ctx context.Context
	in  io.Reader
}

func (c cancellable) Read(p []byte) (int, error) {
	if err := c.ctx.Err(); err != nil {
		return 0, err
	}
	return c.in.Read(p)
}

// SaveReport writes s as HTML, with the simulations if asked.
func SaveReport(ctx context.Context, s *analysis.Study, path string, simulate bool) (err error) {
	var simulated *effect.Result
	if simulate {
		if simulated, err = effect.Simulate(ctx, effect.Controllers, effect.Factors); err != nil {
			return err
		}
	}
	var page bytes.Buffer
	if err := report.WriteHTML(&page, s, simulated); err != nil {
		return err
	}
	return os.WriteFile(path, page.Bytes(), 0o666)
}
