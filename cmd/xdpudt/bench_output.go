package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// benchOutput holds the flags that say what bench prints, and where.
type benchOutput struct {
	json, jsonStream, claimTCP bool
	verbose                    bool
	format                     units.Format
	logFile, timestamps, plot  string
}

func (o *benchOutput) register(fs *pflag.FlagSet) {
	fs.VarP(&o.format, "format", "f", "the unit of rates: lower case for bits, upper case for bytes")
	fs.BoolVarP(&o.json, "json", "J", false, "print each test as one JSON object")
	fs.BoolVar(&o.jsonStream, "json-stream", false, "print a line of JSON for each event, as it happens")
	fs.BoolVar(&o.claimTCP, "json-tcp", false, `call the protocol "TCP" in JSON, for readers that insist on it`)
	fs.BoolVarP(&o.verbose, "verbose", "V", false, "print more detail")
	fs.StringVar(&o.logFile, "logfile", "", "append the output to `FILE`")
	fs.StringVar(&o.timestamps, "timestamps", "", "begin every line with the time, in strftime's `FORMAT`")
	fs.Lookup("timestamps").NoOptDefVal = "%c "
	fs.Bool("forceflush", false, "flush every line, as is always done")
}

func (o *benchOutput) isJSON() bool { return o.json || o.jsonStream }

func (o *benchOutput) needsIntervals() bool { return o.json && !o.jsonStream || o.plot != "" }

// check finds now what would otherwise fail after the test.
func (o *benchOutput) check() error {
	if _, err := strftime(o.timestamps, time.Now()); err != nil {
		return fmt.Errorf("--timestamps: %w", err)
	}
	if o.plot == "" {
		return nil
	}
	if ext := strings.ToLower(filepath.Ext(o.plot)); ext != ".svg" && ext != ".png" {
		return errors.New("the name of a --plot file must end in .svg or .png")
	}
	err := unix.Access(o.plot, unix.W_OK)
	if errors.Is(err, os.ErrNotExist) {
		err = unix.Access(filepath.Dir(o.plot), unix.W_OK)
	}
	if err != nil {
		return fmt.Errorf("--plot: cannot write %s: %w", o.plot, err)
	}
	return nil
}

func (o *benchOutput) open() (*benchPrinter, error) {
	p := &benchPrinter{benchOutput: o, out: os.Stdout}
	if o.logFile != "" {
		var err error
		if p.out, err = os.OpenFile(o.logFile, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o666); err != nil {
			return nil, fmt.Errorf("--logfile: %w", err)
		}
	}
	return p, nil
}
