// Package benchout lays out the results of bench as iperf3 does, as text or JSON,
// and draws them.
package benchout

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// Options say what is printed, and where. Each is a flag of bench.
type Options struct {
	JSON, JSONStream, ClaimTCP bool
	Verbose                    bool
	Format                     units.Format
	// Timestamps is a format of strftime's.
	LogFile, Timestamps, PlotFile string
}

// IsJSON reports whether the output is either form of JSON.
func (o *Options) IsJSON() bool { return o.JSON || o.JSONStream }

// NeedsIntervals reports whether a report must keep its intervals to the end.
func (o *Options) NeedsIntervals() bool { return o.JSON && !o.JSONStream || o.PlotFile != "" }

// Check finds now what would otherwise fail after the test.
func (o *Options) Check() error {
	if _, err := strftime(o.Timestamps, time.Now()); err != nil {
		return fmt.Errorf("--timestamps: %w", err)
	}
	if o.PlotFile == "" {
		return nil
	}
	if ext := strings.ToLower(filepath.Ext(o.PlotFile)); ext != ".svg" && ext != ".png" {
		return errors.New("the name of a --plot file must end in .svg or .png")
	}
	err := unix.Access(o.PlotFile, unix.W_OK)
	if errors.Is(err, os.ErrNotExist) {
		err = unix.Access(filepath.Dir(o.PlotFile), unix.W_OK)
	}
	if err != nil {
		return fmt.Errorf("--plot: cannot write %s: %w", o.PlotFile, err)
	}
	return nil
}

// Open returns a printer, which the caller must close.
func (o *Options) Open() (*Printer, error) {
	p := &Printer{Options: o, Out: Output{Writer: os.Stdout}}
	if o.LogFile != "" {
		file, err := os.OpenFile(o.LogFile, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o666)
		if err != nil {
			return nil, fmt.Errorf("--logfile: %w", err)
		}
		p.Out.Writer, p.log = file, file
	}
	return p, nil
}
