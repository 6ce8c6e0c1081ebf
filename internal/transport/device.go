package transport

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/loop"
	"github.com/xdpudt/xdpudt/internal/datapath/xdplink"
)

// idleQueueCheck spaces the looks for new queues while no packet shows a need for one.
const idleQueueCheck = 5 * time.Second

// deviceTable holds the interfaces that this process has attached to. An interface
// takes one XDP program and one socket per queue, so endpoints share them.
type deviceTable struct {
	mu   sync.Mutex
	open map[xdplink.ID]*device
}

// device is an interface with a loop on each of its queues.
type device struct {
	*xdplink.Device
	id      xdplink.ID
	name    string
	closed  chan struct{}
	watcher sync.WaitGroup
	users   int // under the table's lock

	// The loops read these without a lock, so their slices are replaced and never changed.
	queues    atomic.Pointer[[]*loop.Port]
	endpoints sync.Map // a port's number to its []*Endpoint

	// missed tells the watcher of a packet that took the kernel, perhaps for want of a queue's socket.
	missed   chan struct{}
	missedAt atomic.Int64

	mu  sync.Mutex // orders the changes to endpoints
	err error      // why it stopped working
}

// acquire attaches to cfg.Interface, or joins those who have.
func (t *deviceTable) acquire(cfg *Config) (*device, error) {
	id, err := xdplink.Identify(cfg.Interface)
	if err != nil {
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	d := t.open[id]
	if d == nil {
		if d, err = openDevice(id, cfg); err != nil {
			return nil, err
		}
		if t.open == nil {
			t.open = map[xdplink.ID]*device{}
		}
		t.open[id] = d
	} else if cfg.XDP.Mode != xdplink.Auto && cfg.XDP.Mode != d.Mode() {
		return nil, fmt.Errorf("this process already uses %s in %s mode, not %s (use the same mode, or auto)",
			d.name, d.Mode(), cfg.XDP.Mode)
	}
	d.users++
	return d, nil
}

func openDevice(id xdplink.ID, cfg *Config) (*device, error) {
	x, err := xdplink.Open(cfg.Interface, cfg.XDP)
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
		closed: make(chan struct{}), missed: make(chan struct{}, 1),
	}
	d.queues.Store(new([]*loop.Port))
	for _, queue := range x.Queues() {
		if err := d.serve(queue, cfg); err != nil {
			return nil, errors.Join(err, d.close())
		}
	}
	d.watcher.Go(func() { d.watch(cfg) })
	return d, nil
}

// watch follows the interface's queues, until it is removed or the device closed.
func (d *device) watch(cfg *Config) {
	ticker := time.NewTicker(idleQueueCheck)
	defer ticker.Stop()
	for {
		select {
		case <-d.closed:
			return
		case <-d.Gone():
			go d.LinkFailed(errors.New("the interface was removed")) // which may close the device
			return
		case <-d.missed:
		case <-ticker.C:
		}
		added, err := d.Grow()
		if err != nil {
			cfg.Logger.Warn("a new queue is left to kernel UDP", "interface", d.name, "reason", err)
		}
		for _, queue := range added {
			if err := d.serve(queue, cfg); err != nil {
				go d.LinkFailed(err) // else the queue would swallow its packets
			}
		}
	}
}

// checkQueues follows packets on a kernel socket, and has the watcher look for
// new queues now and then. A nil device has none.
func (d *device) checkQueues(now time.Duration) {
	if d == nil || now-time.Duration(d.missedAt.Load()) < xdplink.GrowEvery {
		return
	}
	d.missedAt.Store(int64(now))
	select {
	case d.missed <- struct{}{}:
	default:
	}
}

// serve is for one goroutine at a time.
func (d *device) serve(queue link.Link, cfg *Config) error {
	queues := *d.queues.Load()
	l, err := loop.New(cfg.loopOptions(len(queues)))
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

func (t *deviceTable) release(d *device) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	d.users--
	if d.users > 0 {
		return nil
	}
	delete(t.open, d.id)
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
	d.endpoints.Store(e.local.Port(), append(slices.Clip(d.endpointsOn(e.local.Port())), e))
	return nil
}

func (d *device) leave(e *Endpoint) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.RemovePort(e.local, e.v6Only)
	port := e.local.Port()
	if others := slices.DeleteFunc(slices.Clone(d.endpointsOn(port)), func(o *Endpoint) bool { return o == e }); len(others) > 0 {
		d.endpoints.Store(port, others)
	} else {
		d.endpoints.Delete(port)
	}
}

func (d *device) endpointsOn(port uint16) []*Endpoint {
	value, _ := d.endpoints.Load(port)
	endpoints, _ := value.([]*Endpoint)
	return endpoints
}

// queueFor spreads flows over the queues until their packets show where RSS
// puts them. Both ends of a veth pair make the same choice.
func (d *device) queueFor(f *link.Flow) *loop.Port {
	queues := *d.queues.Load()
	return queues[(int(f.Local.Port())+int(f.Remote.Port()))%len(queues)]
}

func (d *device) endpointAt(to netip.AddrPort) *Endpoint {
	for _, e := range d.endpointsOn(to.Port()) {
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
			e.dispatch(now, p, true, batch[:n])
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
	for _, list := range d.endpoints.Range {
		all = append(all, list.([]*Endpoint)...)
	}
	d.mu.Unlock()
	for _, e := range all {
		e.fail(err)
	}
}
