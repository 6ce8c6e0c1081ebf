package transport

import (
	"cmp"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/datapath/loop"
	"github.com/xdpudt/xdpudt/internal/datapath/xdplink"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
)

// ipv6ExtraBytes is what IPv6's header has over the IPv4 one in UDT's MSS.
const ipv6ExtraBytes = 20

// Config is an xdpudt.Config that has been checked, with its defaults filled in.
type Config struct {
	Interface string
	XDP       xdplink.Options
	Fallback  bool
	Spin      bool
	CPUs      []int

	LocalAddr, Network string
	MTU, DSCP          int
	Messages           bool

	Controller                                   cc.Factory
	MaxBytesPerSecond, EndpointMaxBytesPerSecond float64

	BufferBytes       int
	Memory            *Memory
	MaxConns, Backlog int
	Allow             []netip.Prefix

	DialTimeout, PeerTimeout, Linger time.Duration
	DialFailsFast, CloseWaits        bool

	Logger  *slog.Logger
	Capture interface {
		Capture(at time.Time, from, to netip.AddrPort, data []byte)
	}
}

func (c *Config) allows(peer netip.Addr) bool {
	peer = peer.WithZone("")
	return len(c.Allow) == 0 || slices.ContainsFunc(c.Allow, func(p netip.Prefix) bool { return p.Contains(peer) })
}

// mss returns the MSS to offer a peer, given the MTU of the route to it.
func (c *Config) mss(peer netip.Addr, routeMTU int) int {
	mtu := min(routeMTU, cmp.Or(c.MTU, engine.MaxMSS))
	return max(mtu-extraHeaderBytes(peer), engine.MinMSS)
}

func extraHeaderBytes(peer netip.Addr) int {
	if peer.Is6() {
		return ipv6ExtraBytes
	}
	return 0
}

func (c *Config) loopOptions(queue int) loop.Options {
	o := loop.Options{Spin: c.Spin, Pin: len(c.CPUs) > 0}
	if o.Pin {
		o.CPU = c.CPUs[queue%len(c.CPUs)]
	}
	return o
}
