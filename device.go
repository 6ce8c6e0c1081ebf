package xdpudt

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/loop"
	"github.com/xdpudt/xdpudt/internal/datapath/xdplink"
)

// devices holds the interfaces that this process has attached to. An interface
// takes one XDP program and one socket per queue, so endpoints share them.
var devices = struct {
	sync.Mutex
	open map[xdplink.ID]*device
}{open: map[xdplink.ID]*device{}}

// device is an interface with a loop on each of its queues.
type device struct {
	*xdplink.Device
	id      xdplink.ID
	name    string
	closed  chan struct{}
	watcher sync.WaitGroup
	queues  atomic.Pointer[[]*loop.Port] // replaced, never changed in place
	users   int                          // under devices' lock

	mu        sync.RWMutex
	endpoints map[uint16][]*Endpoint // by port
	err       error                  // why it stopped working
}

// acquireDevice attaches to cfg.Interface, or joins those who have.
func acquireDevice(cfg *Config) (*device, error) {
	id, err := xdplink.Identify(cfg.Interface)
	if err != nil {
		return nil, err
	}
	devices.Lock()
	defer devices.Unlock()
	d := devices.open[id]
	if d == nil {
		if d, err = openDevice(id, cfg); err != nil {
			return nil, err
		}
		devices.open[id] = d
	} else if cfg.XDPMode != XDPAuto && cfg.XDPMode != d.mode() {
		return nil, fmt.Errorf("this process already uses %s in %s mode, not %s (use the same mode, or auto)",
			d.name, d.mode(), cfg.XDPMode)
	}
	d.users++
	return d, nil
}

func openDevice(id xdplink.ID, cfg *Config) (*device, error) {
	x, err := xdplink.Open(cfg.Interface, xdplink.Options{
		Mode: xdplink.Mode(cfg.XDPMode), BusyPoll: cfg.Tuning.BusyPoll, HardwareStamps: cfg.Tuning.HardwareStamps,
	})
	if err != nil {
		return nil, err
	}
	if err := x.StampError(); err != nil {
		cfg.Logger.Warn("no hardware timestamps, using XDP's", "interface", cfg.Interface, "reason", err)
	}
	if err := x.Shortfall(); err != nil {
		cfg.Logger.Warn("AF_XDP is in a slower mode than the driver has", "interface", cfg.Interface, "mode", x.Mode(), "reason", err)
	}
	d := &device{
		Device: x, id: id, name: cfg.Interface,
		closed: make(chan struct{}), endpoints: map[uint16][]*Endpoint{},
	}
	d.queues.Store(new([]*loop.Port))
	for _, queue := range x.Queues() {
		if err := d.serve(queue, &cfg.Tuning); err != nil {
			return nil, errors.Join(err, d.close())
		}
	}
	tuning, log := cfg.Tuning, cfg.Logger
	d.watcher.Go(func() { d.watch(&tuning, log) })
	return d, nil
}

// watch follows the interface's queues, until it is removed or the device closed.
func (d *device) watch(tuning *Tuning, log *slog.Logger) {
	ticker := time.NewTicker(xdplink.GrowEvery)
	defer ticker.Stop()
	for {
		select {
		case <-d.closed:
			return
		case <-d.Gone():
			go d.LinkFailed(errors.New("the interface was removed")) // which may close the device
			return
		case <-ticker.C:
		}
		added, err := d.Grow()
		if err != nil {
			log.Warn("a new queue is left to kernel UDP", "interface", d.name, "reason", err)
		}
		for _, queue := range added {
			if err := d.serve(queue, tuning); err != nil {
				go d.LinkFailed(err) // else the queue would swallow its packets
			}
		}
	}
}

// serve is for one goroutine at a time.
func (d *device) serve(queue link.Link, tuning *Tuning) error {
	queues := *d.queues.Load()
	l, err := loop.New(tuning.loopOptions(len(queues)))
	if err != nil {
		return err
	}
	port, err := l.Add(queue, d)
	if err != nil {
		l.Close()
		return err
	}
	d.queues.Store(new(append(slices.Clip(queues), port)))
	return nil
}

// owns reports whether p is one of the queues. A nil device has none.
func (d *device) owns(p *loop.Port) bool { return d != nil && slices.Contains(*d.queues.Load(), p) }

func (d *device) mode() XDPMode { return XDPMode(d.Mode()) }

func (d *device) release() error {
	devices.Lock()
	defer devices.Unlock()
	if d.users--; d.users > 0 {
		return nil
	}
	delete(devices.open, d.id)
	return d.close()
}

func (d *device) close() error {
	close(d.closed)
	d.watcher.Wait()
	for _, port := range *d.queues.Load() {
		port.Remove()
		port.Loop().Close()
	}
	return d.Close()
}

// join steers an endpoint's port to the device's queues.
func (d *device) join(e *Endpoint) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.err != nil {
		return d.err
	}
	if err := d.AddPort(e.local, e.v6Only); err != nil {
		return err
	}
	if d.Stacked() {
		e.socket.RefuseMerged()
	}
	d.endpoints[e.local.Port()] = append(d.endpoints[e.local.Port()], e)
	return nil
}

func (d *device) leave(e *Endpoint) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.RemovePort(e.local, e.v6Only)
	port := e.local.Port()
	d.endpoints[port] = slices.DeleteFunc(d.endpoints[port], func(o *Endpoint) bool { return o == e })
	if len(d.endpoints[port]) == 0 {
		delete(d.endpoints, port)
	}
}

// queueFor spreads flows over the queues until their packets show where RSS
// puts them. Both ends of a veth pair make the same choice.
func (d *device) queueFor(f *link.Flow) *loop.Port {
	queues := *d.queues.Load()
	return queues[(int(f.Local.Port())+int(f.Remote.Port()))%len(queues)]
}

func (d *device) endpointAt(to netip.AddrPort) *Endpoint {
	d.mu.RLock()
	defer d.mu.RUnlock()
	for _, e := range d.endpoints[to.Port()] {
		if e.takes(to.Addr()) {
			return e
		}
	}
	return nil
}

// Handle implements loop.Handler.
func (d *device) Handle(now time.Duration, p *loop.Port, batch []link.Packet) {
	for len(batch) > 0 {
		n := runLength(batch)
		if e := d.endpointAt(batch[0].To); e != nil {
			e.dispatch(now, p, batch[:n])
		}
		batch = batch[n:]
	}
}

// LinkFailed implements loop.Handler.
func (d *device) LinkFailed(err error) {
	err = fmt.Errorf("AF_XDP on %s stopped working: %w (open the endpoint again once the interface is back)", d.name, err)
	var all []*Endpoint
	d.mu.Lock()
	d.err = err
	for _, list := range d.endpoints {
		all = append(all, list...)
	}
	d.mu.Unlock()
	for _, e := range all {
		e.fail(err)
	}
}
