package xdpudt

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"github.com/xdpudt/xdpudt/internal/datapath/xdplink"
	"github.com/xdpudt/xdpudt/internal/transport"
	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
)

const (
	minBufferBytes = buffer.MaxPageBytes
	minMemoryBytes = 16 * buffer.MaxPageBytes
	// maxBacklog bounds a queue whose every place is allocated at once.
	maxBacklog = 1 << 20
)

// checkedConfig returns a checked copy of a Config, which may be nil, with the defaults filled in.
func checkedConfig(given *Config) (*transport.Config, error) {
	var c Config
	if given != nil {
		c = *given
	}
	c.XDPMode = cmp.Or(c.XDPMode, XDPAuto)
	c.BufferBytes = cmp.Or(c.BufferBytes, DefaultBufferBytes)
	if c.SharedMemory == nil {
		c.SharedMemory = NewMemory(cmp.Or(c.MemoryBytes, DefaultMemoryBytes))
	}
	c.MemoryBytes = c.SharedMemory.inner().LimitBytes()
	c.MaxConns = cmp.Or(c.MaxConns, DefaultMaxConns)
	c.Backlog = min(cmp.Or(c.Backlog, DefaultBacklog), maxBacklog)
	c.DialTimeout = cmp.Or(c.DialTimeout, DefaultDialTimeout)
	c.PeerTimeout = cmp.Or(c.PeerTimeout, DefaultPeerTimeout)
	c.Linger = cmp.Or(c.Linger, DefaultLinger)
	return &transport.Config{
		Interface: c.Interface, Fallback: c.Fallback, Spin: c.Tuning.Spin, CPUs: slices.Clone(c.Tuning.CPUs),
		XDP:       xdplink.Options{Mode: xdplink.Mode(c.XDPMode), BusyPoll: c.Tuning.BusyPoll, HardwareStamps: c.Tuning.HardwareStamps},
		LocalAddr: c.LocalAddr, Network: c.Network, MTU: c.MTU, DSCP: c.DSCP, Messages: c.Messages,
		Controller: c.Controller, MaxBytesPerSecond: c.MaxRate.bytesPerSecond(), EndpointMaxBytesPerSecond: c.EndpointMaxRate.bytesPerSecond(),
		BufferBytes: c.BufferBytes, Memory: c.SharedMemory.inner(), MaxConns: c.MaxConns, Backlog: c.Backlog, Allow: slices.Clone(c.Allow),
		DialTimeout: c.DialTimeout, PeerTimeout: c.PeerTimeout, Linger: c.Linger, DialFailsFast: c.DialFailsFast, CloseWaits: c.CloseWaits,
		Logger: transport.Detach(c.Logger), Capture: c.Capture,
	}, c.check()
}

func (c *Config) check() error {
	var errs []error
	need := func(ok bool, problem string) {
		if !ok {
			errs = append(errs, errors.New("Config."+problem))
		}
	}
	need(slices.Contains([]XDPMode{XDPAuto, XDPZeroCopy, XDPCopy, XDPGeneric}, c.XDPMode),
		fmt.Sprintf("XDPMode is %q: choose auto, zerocopy, copy or generic", c.XDPMode))
	need(c.Interface != "" || c.XDPMode == XDPAuto && !c.Tuning.BusyPoll && !c.Tuning.HardwareStamps,
		"Interface is empty, but XDPMode, BusyPoll and HardwareStamps apply to AF_XDP only: name the device")
	need(c.Network == "" || c.Network == "udp" || c.Network == "udp4" || c.Network == "udp6",
		fmt.Sprintf("Network is %q: choose udp4 or udp6, or leave it empty", c.Network))
	need(c.MTU == 0 || c.MTU >= engine.MinMSS && c.MTU <= engine.MaxMSS,
		fmt.Sprintf("MTU is %d: choose %d to %d, or 0 to follow the route", c.MTU, engine.MinMSS, engine.MaxMSS))
	need(c.DSCP >= 0 && c.DSCP < 64, fmt.Sprintf("DSCP is %d: choose 0 to 63 (a TOS byte is four times that)", c.DSCP))
	need(c.MaxRate.valid() && c.EndpointMaxRate.valid(),
		fmt.Sprintf("MaxRate and EndpointMaxRate must be 0 or at least %d bit/s", minBitRate))
	need(c.BufferBytes >= minBufferBytes, fmt.Sprintf("BufferBytes is %d: choose at least %d", c.BufferBytes, minBufferBytes))
	need(c.MemoryBytes >= minMemoryBytes, fmt.Sprintf("MemoryBytes, or the size of SharedMemory, is %d: choose at least %d", c.MemoryBytes, minMemoryBytes))
	need(c.MaxConns > 0 && c.Backlog > 0, "MaxConns and Backlog must not be negative")
	need(c.DialTimeout > 0 && c.PeerTimeout > 0 && c.Linger > 0, "DialTimeout, PeerTimeout and Linger must not be negative")
	need(!slices.ContainsFunc(c.Allow, func(p netip.Prefix) bool { return !p.IsValid() || p.Addr().Is4In6() }),
		"Allow holds an invalid or IPv4-mapped prefix: write it as 198.18.0.0/15 or fd00::/8")
	return errors.Join(errs...)
}

const minBitRate = 1000

func (r BitRate) valid() bool { return r == 0 || r >= minBitRate && !math.IsInf(float64(r), 1) }

// bytesPerSecond takes a rate that is not valid as the nearest that is.
func (r BitRate) bytesPerSecond() float64 {
	if !(r > 0) || math.IsInf(float64(r), 1) {
		return 0
	}
	return float64(max(r, minBitRate)) / 8
}
