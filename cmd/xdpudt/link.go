package main

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/pcap"
)

var xdpModes = []string{string(xdpudt.XDPAuto), string(xdpudt.XDPZeroCopy), string(xdpudt.XDPCopy), string(xdpudt.XDPGeneric)}

// linkFlags are the flags of every command that opens an endpoint.
type linkFlags struct {
	dev, mode  string
	tuning     xdpudt.Tuning
	ipv4, ipv6 bool
	allow      []string
	pcapFile   string
}

func (f *linkFlags) register(cmd *cobra.Command) {
	fs := cmd.Flags()
	fs.StringVar(&f.dev, "dev", "", "use AF_XDP on `IFACE`, in place of kernel UDP")
	f.registerMode(cmd)
	fs.BoolVar(&f.tuning.Spin, "spin", false, "poll without sleeping, at a core per queue")
	fs.BoolVar(&f.tuning.BusyPoll, "busy-poll", false, "drive the NIC's queues in place of interrupts (with --dev)")
	fs.BoolVar(&f.tuning.HardwareStamps, "hw-stamps", false, "turn on the NIC's receive timestamps (with --dev)")
	fs.BoolVarP(&f.ipv4, "version4", "4", false, "use IPv4 only")
	fs.BoolVarP(&f.ipv6, "version6", "6", false, "use IPv6 only")
	fs.StringSliceVar(&f.allow, "allow", nil, "accept only peers in `PREFIX`,... (AF_XDP bypasses the firewall)")
	fs.StringVar(&f.pcapFile, "pcap", "", "record every datagram in `FILE`, for Wireshark")
	complete(cmd, "dev", interfaceNames)
}

func (f *linkFlags) registerMode(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.mode, "xdp", string(xdpudt.XDPAuto), "AF_XDP `MODE`: "+strings.Join(xdpModes, ", "))
	complete(cmd, "xdp", func() []string { return xdpModes })
}

// run calls use with the Config that the flags describe, and afterwards
// finishes whatever the flags opened.
func (f *linkFlags) run(use func(*xdpudt.Config) error) error {
	cfg, err := f.config()
	if err != nil {
		return err
	}
	if f.pcapFile == "" {
		return use(cfg)
	}
	file, err := os.Create(f.pcapFile)
	if err != nil {
		return fmt.Errorf("--pcap: %w", err)
	}
	capture, err := pcap.NewWriter(file, nil)
	if err != nil {
		return errors.Join(fmt.Errorf("--pcap: %w", err), file.Close())
	}
	cfg.Capture = capture
	err = use(cfg)
	if closeErr := cmp.Or(capture.Close(), file.Close()); closeErr != nil {
		return errors.Join(err, fmt.Errorf("--pcap: %w", closeErr))
	}
	if dropped := capture.Stats().Dropped; dropped > 0 {
		warn("%s lacks %d packets that came faster than it could be written", f.pcapFile, dropped)
	}
	return err
}

func (f *linkFlags) config() (*xdpudt.Config, error) {
	cfg := &xdpudt.Config{Interface: f.dev, XDPMode: xdpudt.XDPMode(f.mode), Tuning: f.tuning}
	switch {
	case !slices.Contains(xdpModes, f.mode):
		return nil, fmt.Errorf("unknown --xdp mode %q: choose from %s", f.mode, strings.Join(xdpModes, ", "))
	case f.dev == "" && (cfg.XDPMode != xdpudt.XDPAuto || f.tuning.BusyPoll || f.tuning.HardwareStamps):
		return nil, errors.New("--xdp, --busy-poll and --hw-stamps apply to AF_XDP: name the interface with --dev")
	case f.ipv4 && f.ipv6:
		return nil, errors.New("-4 and -6 exclude each other")
	case f.ipv4:
		cfg.Network = "udp4"
	case f.ipv6:
		cfg.Network = "udp6"
	}
	if f.dev != "" {
		cfg.Logger = slog.New(interfaceWarnings{})
	}
	for _, text := range f.allow {
		prefix, err := netip.ParsePrefix(text)
		if addr, addrErr := netip.ParseAddr(text); addrErr == nil {
			prefix, err = addr.Prefix(addr.BitLen())
		}
		if err != nil {
			return nil, fmt.Errorf("bad --allow %q: want an address or a prefix, such as 192.0.2.0/24", text)
		}
		cfg.Allow = append(cfg.Allow, prefix)
	}
	return cfg, nil
}

// controllerFlag is -C. Left alone it holds nil, which selects the default.
type controllerFlag struct {
	spec    string
	factory cc.Factory
}

func (f *controllerFlag) register(cmd *cobra.Command) {
	cmd.Flags().VarP(f, "congestion", "C", fmt.Sprintf("congestion controller, as NAME[:key=value,...]: %s (default %s)",
		strings.Join(cc.Names(), ", "), cc.Default().Name()))
	complete(cmd, "congestion", cc.Names)
}

func (f *controllerFlag) Set(spec string) (err error) {
	f.spec = spec
	f.factory, err = cc.Parse(spec)
	return err
}

func (f *controllerFlag) String() string { return f.spec }
func (f *controllerFlag) Type() string   { return "NAME" }

const minWindowBytes = 64 << 10

// checkWindow refuses a -w that is too large, and warns of one that is too small.
func checkWindow(bytes int64) error {
	if bytes > math.MaxInt32 {
		return errors.New("the window (-w) must be under 2G")
	}
	if bytes > 0 && bytes < minWindowBytes {
		warn("the window (-w) is raised to 64K, the least that a connection takes")
	}
	return nil
}

// missedXDPError says that a connection dialled with --dev goes through the kernel.
func missedXDPError(addr, dev, reason string) error {
	return fmt.Errorf("traffic to %s would not use AF_XDP on %s: %s (leave out --dev)", addr, dev, reason)
}
