package xdplink

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/vishvananda/netns"

	"github.com/xdpudt/xdpudt/afxdp"
	"github.com/xdpudt/xdpudt/bpf"
	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/nic"
	"github.com/xdpudt/xdpudt/internal/datapath/route"
)

// ErrLocalPeer is NewFlow's error for a peer on this host, which only the kernel reaches.
var ErrLocalPeer = route.ErrLocal

// Device is our XDP program on one interface, with a socket on each queue that
// both receives and transmits. Its methods are safe for concurrent use.
type Device struct {
	iface     iface
	settings  *nic.Device
	namespace netns.NsHandle
	rehearsal bool // for Check
	mode      Mode
	sockets   afxdp.Config // for the next queue
	// pairs is the driver's last count of queues. driverPairs of those are ones that
	// it added for itself at the attach, as virtio_net does, and cannot send for us.
	pairs, driverPairs  int
	routes              *route.Table
	stampErr, shortfall error
	undo                []func() error
	closing             sync.Once
	natSeen             atomic.Bool
	natCheckedAt        atomic.Int64

	mu      sync.Mutex
	queues  []*queue
	program *bpf.Program // nil once closed
}

// Open attaches to an interface of the calling thread's network namespace. The
// Device takes no packet until AddPort.
func Open(name string, opt Options) (*Device, error) {
	d := new(Device)
	if err := d.open(name, opt); err != nil {
		return nil, errors.Join(fmt.Errorf("AF_XDP on %s: %w", name, err), d.Close())
	}
	return d, nil
}

func (d *Device) open(name string, opt Options) error {
	if !slices.Contains([]Mode{"", Auto, ZeroCopy, Copy, Generic}, opt.Mode) {
		return fmt.Errorf("unknown mode %q (use auto, zerocopy, copy or generic)", opt.Mode)
	}
	if _, err := findLink(name); err != nil {
		return err
	}
	settings, err := nic.Open(name)
	if err != nil {
		return err
	}
	d.settings, d.undo = settings, append(d.undo, settings.Close)
	if d.namespace, err = netns.GetFromPath(threadNamespace); err != nil {
		return err
	}
	d.undo = append(d.undo, d.namespace.Close)
	if d.iface, err = inspect(settings); err != nil {
		return err
	}
	if err := checkCapabilities(); err != nil {
		return err
	}
	if err := checkSocket(); err != nil {
		return fmt.Errorf("%w (%s)", err, cmp.Or(cureInAnyMode(err), "use kernel UDP"))
	}
	if opt.HardwareStamps {
		d.stampErr = d.keep(enableStamps(settings, opt.Mode))
	}
	before := settings.QueuePairs()
	if err := d.start(opt); err != nil {
		return err
	}
	d.pairs = settings.QueuePairs()
	d.driverPairs = max(d.pairs-before, 0)
	if d.iface.carrier {
		awaitCarrier(settings)
	}
	if opt.BusyPoll {
		if err := d.keep(settings.DeferInterrupts(busyPollDeferral)); err != nil {
			return fmt.Errorf("set up busy polling: %w", err)
		}
	}
	return d.followRoutes()
}

// keep saves the way to undo a change, if that was made.
func (d *Device) keep(restore nic.Restore, err error) error {
	if err == nil {
		d.undo = append(d.undo, restore)
	}
	return err
}

func (d *Device) followRoutes() (err error) {
	if d.routes, err = route.Open(d.iface.index, d.setHost); err != nil {
		return err
	}
	d.undo = append(d.undo, func() error { d.routes.Close(); return nil })
	for _, q := range d.queues {
		q.gone = d.routes.Gone()
	}
	return nil
}

// setHost tells the program which packets are for this host. If that fails, the
// program leaves them to the kernel, whose socket delivers them all the same.
func (d *Device) setHost(host route.Host) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.program != nil {
		_ = d.program.SetKnownPeersOnly(host.HasVLANs || d.natSeen.Load())
		_ = d.program.SetDevice(host.MAC, min(host.MTU, d.iface.mtu))
		_ = d.program.SetHostAddresses(host.Addresses)
	}
}

// Queues returns a link for each socket. Any of them can send any flow.
func (d *Device) Queues() []link.Link {
	d.mu.Lock()
	defer d.mu.Unlock()
	links := make([]link.Link, len(d.queues))
	for i, q := range d.queues {
		links[i] = q
	}
	return links
}

// Mode returns the mode in use, which is never Auto.
func (d *Device) Mode() Mode { return d.mode }

// Shortfall says why Auto chose a slower mode than the driver claims to have, or is nil.
func (d *Device) Shortfall() error { return d.shortfall }

// Stacked reports whether packets cross another device first. Its GRO merges those
// of a kernel socket that asks for UDP_GRO, and the program must pass merged ones
// on. So the sockets that hold the device's ports should not ask.
func (d *Device) Stacked() bool { return d.iface.stacked }

// StampError says why Options.HardwareStamps had no effect, or is nil.
func (d *Device) StampError() error { return d.stampErr }

// Gone is closed when the interface is removed.
func (d *Device) Gone() <-chan struct{} { return d.routes.Gone() }

// bindings returns what a socket bound to local receives on.
func bindings(local netip.AddrPort, v6Only bool) []netip.AddrPort {
	if local.Addr() == netip.IPv6Unspecified() && !v6Only {
		return []netip.AddrPort{local, netip.AddrPortFrom(netip.IPv4Unspecified(), local.Port())}
	}
	return []netip.AddrPort{local}
}

// AddPort takes the packets that a kernel socket bound to local would get.
func (d *Device) AddPort(local netip.AddrPort, v6Only bool) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.program == nil {
		return net.ErrClosed
	}
	all := bindings(local, v6Only)
	for i, binding := range all {
		if err := d.program.AddPort(binding); err != nil {
			d.remove(all[:i])
			return fmt.Errorf("AF_XDP on %s: %w", d.iface.name, err)
		}
	}
	return nil
}

// RemovePort undoes one AddPort with the same arguments.
func (d *Device) RemovePort(local netip.AddrPort, v6Only bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.program != nil {
		d.remove(bindings(local, v6Only))
	}
}

func (d *Device) remove(all []netip.AddrPort) {
	for _, binding := range all {
		_ = d.program.RemovePort(binding) // removal allocates nothing, so has no way to fail
	}
}

// NewFlow returns f with a Hop, and the size of its largest IP packet. An
// unspecified local address is replaced by the kernel's choice. The caller
// releases the Hop when done.
func (d *Device) NewFlow(f link.Flow) (_ *link.Flow, mtu int, err error) {
	f.Remote = netip.AddrPortFrom(f.Remote.Addr().Unmap(), f.Remote.Port())
	local := netip.AddrPortFrom(f.Local.Addr().Unmap(), f.Local.Port())
	path, found, err := d.routes.Acquire(route.Flow{Local: local, Remote: f.Remote, DSCP: f.DSCP})
	if err != nil {
		return nil, 0, fmt.Errorf("reach %v by AF_XDP on %s: %w", f.Remote.Addr(), d.iface.name, err)
	}
	source := found.Source
	if source.IsLinkLocalUnicast() {
		source = source.WithZone(d.iface.name)
	}
	f.Local, f.Hop = netip.AddrPortFrom(source, local.Port()), &hop{path: path, forget: d.know(f.Remote)}
	return &f, min(found.MTU, d.iface.mtu), nil
}

// Close detaches, and puts back the interface's settings. No queue may be in
// use, except for Counters.
func (d *Device) Close() (err error) {
	d.closing.Do(func() {
		// Settings go back first, since detaching rebuilds the queues that some belong to.
		for _, step := range slices.Backward(d.undo) {
			err = errors.Join(err, step())
		}
		d.mu.Lock()
		defer d.mu.Unlock()
		err = errors.Join(err, d.stop())
	})
	return err
}

// stop closes the sockets and then the program, which a zero-copy driver needs
// for as long as a socket is bound.
func (d *Device) stop() error {
	err := d.closeSockets()
	if d.program != nil {
		err = errors.Join(err, d.program.Close())
		d.program = nil
	}
	return err
}

func (d *Device) closeSockets() (err error) {
	for _, q := range d.queues {
		err = errors.Join(err, q.close())
	}
	return err
}
