package main

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/xdpudt/xdpudt/internal/udt/units"
)

// defaultDatagramRate is what iperf3 calls 1 Mbit/s.
const defaultDatagramRate = 1 << 20

// datagramFlags are those of the packet tester, and the class of any test's packets.
type datagramFlags struct{ search, tos, dscp string }

func (f *benchFlags) registerDatagrams(fs *pflag.FlagSet) {
	fs.BoolVarP(&f.options.Datagrams, "udp", "u", false, "send datagrams of -l bytes at -b (default 1M), with no repair and no congestion control")
	fs.StringVar(&f.datagrams.search, "search", "", "with -u, find each frame size's highest rate that loses at most `LOSS`, in trials of -t (default 1s)")
	fs.Lookup("search").NoOptDefVal = "0%"
	fs.StringVarP(&f.datagrams.tos, "tos", "S", "", "mark the test's packets with the type-of-service byte `N`, such as 184 or 0xb8")
	fs.StringVar(&f.datagrams.dscp, "dscp", "", "mark them with the `CLASS` 0 to 63, or ef, af11 to af43, cs0 to cs7")
}

func (f *benchFlags) checkDatagrams(fs *pflag.FlagSet) (err error) {
	o := &f.options
	switch {
	case fs.Changed("tos") && fs.Changed("dscp"):
		return errors.New("-S and --dscp set the same field: give one")
	case fs.Changed("tos"):
		o.DSCP, err = parseTOS(f.datagrams.tos)
	case fs.Changed("dscp"):
		o.DSCP, err = parseDSCP(f.datagrams.dscp)
	}
	if err != nil {
		return err
	}
	if o.Search = fs.Changed("search"); o.Search {
		if o.SearchLoss, err = units.ParsePercent(f.datagrams.search); err != nil {
			return fmt.Errorf("--search: %w", err)
		}
	}
	if !o.Datagrams {
		return nil
	}
	if !o.Search && !fs.Changed("bitrate") && !fs.Changed("bandwidth") && f.fairQueuedRate == 0 {
		o.Rate = defaultDatagramRate
	}
	for _, name := range []string{"congestion", "set-mss", "window"} {
		if flag := fs.Lookup(name); flag.Changed {
			warn("%s has no effect on datagrams (-u)", flagNames(flag))
		}
	}
	return nil
}

func parseTOS(text string) (dscp int, err error) {
	tos, err := strconv.ParseUint(text, 0, 8)
	if err != nil {
		return 0, fmt.Errorf("bad -S %q: want 0 to 255, in decimal, or in hex after 0x, or in octal after 0", text)
	}
	if tos&0b11 != 0 {
		warn("-S %s is sent as %#02x: its two lowest bits are ECN's, which the transport sets", text, tos&^0b11)
	}
	return int(tos >> 2), nil
}

// parseDSCP takes iperf3's numbers and names.
func parseDSCP(text string) (int, error) {
	if n, err := strconv.ParseUint(text, 0, 6); err == nil {
		return int(n), nil
	}
	names := map[string]int{"ef": 46, "va": 44, "le": 1, "lowdelay": 4, "throughput": 2, "reliability": 1}
	for class := range 8 {
		names[fmt.Sprint("cs", class)] = 8 * class
		for drop := 1; drop <= 3 && class >= 1 && class <= 4; drop++ {
			names[fmt.Sprint("af", 10*class+drop)] = 8*class + 2*drop
		}
	}
	if n, known := names[strings.ToLower(text)]; known {
		return n, nil
	}
	return 0, fmt.Errorf("bad --dscp %q: want 0 to 63, or a name such as ef, af21 or cs1 (-S takes the whole byte)", text)
}
