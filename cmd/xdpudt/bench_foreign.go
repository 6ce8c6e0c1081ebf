package main

import (
	"fmt"

	"github.com/spf13/pflag"
)

const (
	noAuthentication = "there are no accounts; use --key, or --allow to limit who may connect"
	noSCTP           = "a test uses UDT, or with -u bare datagrams"
)

// foreignFlags are iperf3's flags that have no meaning here. One that would
// have changed what is measured is refused; the others only draw a warning.
var foreignFlags = []struct {
	name, short       string
	hasValue, refused bool
	why               string
}{
	{"sctp", "", false, true, noSCTP},
	{"xbind", "X", true, true, noSCTP},
	{"nstreams", "", true, true, noSCTP},
	{"mptcp", "m", false, true, noSCTP},
	{"file", "F", true, true, "'xdpudt send' and 'xdpudt recv' move files"},
	{"bind-dev", "", true, true, "-B chooses the local address, and --dev an interface for AF_XDP"},
	{"flowlabel", "L", true, true, "the flow label cannot be chosen"},
	{"username", "", true, true, noAuthentication},
	{"rsa-public-key-path", "", true, true, noAuthentication},
	{"rsa-private-key-path", "", true, true, noAuthentication},
	{"authorized-users-path", "", true, true, noAuthentication},
	{"time-skew-threshold", "", true, true, noAuthentication},
	{"use-pkcs1-padding", "", false, true, noAuthentication},
	{"repeating-payload", "", false, true, "the payload is always random bytes"},
	{"no-delay", "N", false, false, "small writes always leave at once"},
	{"zerocopy", "Z", false, false, "--dev with --xdp zerocopy is the nearest thing"},
	{"skip-rx-copy", "", false, false, "received data is always read where it lies"},
	{"pacing-timer", "", true, false, "the pacer chooses its own bursts"},
	{"dont-fragment", "", false, false, "packets are always sized to fit the path"},
	{"udp-counters-64bit", "", false, false, "counters always have 64 bits"},
	{"gsro", "", false, false, "kernel UDP uses GSO and GRO for streams, and never for -u"},
}

func registerForeignFlags(fs *pflag.FlagSet) {
	for _, f := range foreignFlags {
		if f.hasValue {
			fs.StringP(f.name, f.short, "", f.why)
		} else {
			fs.BoolP(f.name, f.short, false, f.why)
		}
		fs.Lookup(f.name).Hidden = true
	}
}

func checkForeignFlags(fs *pflag.FlagSet) error {
	for _, f := range foreignFlags {
		switch flag := fs.Lookup(f.name); {
		case !flag.Changed:
		case f.refused:
			return fmt.Errorf("%s has no meaning here: %s", flagNames(flag), f.why)
		default:
			warn("%s has no effect here: %s", flagNames(flag), f.why)
		}
	}
	return nil
}
