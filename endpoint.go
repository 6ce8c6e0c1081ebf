package xdpudt

import (
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/loop"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/datapath/udplink"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// socketLoops serve the kernel sockets of all endpoints.
var socketLoops loop.Pool

// Endpoint is one UDP port, which can listen and dial at the same time. Its
// connections share a memory limit and a rate cap. It is safe for concurrent use.
type Endpoint struct {
	cfg       Config
	local     netip.AddrPort
	v6Only    bool
	namespace string
	// socket holds the port. With a device it carries only the handshakes and
	// what XDP passes on: local peers, other interfaces, fragments.
	socket     *udplink.Socket
	socketPort *loop.Port
	device     *device
	fallback   string // why device is nil although cfg.Interface is set

	sharedCap              engine.SharedCap
	gate                   engine.CookieCheck
	replies, resets        throttle
	refused, denied, stray atomic.Uint64

	mu     sync.RWMutex
	conns  map[wire.SocketID]*Conn
	byPeer map[peerKey]*Conn  // by the peer's address and ID
	failed map[*Conn]struct{} // ended with data lost, and not closed yet
	lost   losses             // of those that were closed since
	// departed peers' cookies may still be good, and a delayed handshake must not bring them back.
	// Its ISN tells that from a new dial, since a busy port soon draws a socket ID twice.
	departed  recent[peerKey, wire.Seq]
	dials     map[wire.SocketID]*dial
	meetings  map[netip.AddrPort]*dial // rendezvous, by peer
	restarted map[netip.AddrPort]bool  // peers for the next sweep; nil if none is due
	listener  *Listener
	tenants   []*Endpoint // replaced, never changed in place
	heir      atomic.Pointer[Endpoint]
	// holds counts the owner, the listener, and each dial, connection and
	// tenant. The port is given up with the last.
	holds          int
	owned, vacated bool
	err            error // why nothing new may start
	totals         EndpointStats
	past           engine.LimitTimes
	gone           engine.Traffic // of the connections that have ended

	released chan struct{}
	closeErr error // set before released is closed
}

// Open binds addr, a host:port. An empty host means every address of this
// host, and port 0 picks a free port.
func Open(addr string, cfg *Config) (*Endpoint, error) {
	e, err := open(context.Background(), addr, cfg)
	return e, opError("open", nil, nil, err)
}

func open(ctx context.Context, addr string, given *Config) (*Endpoint, error) {
	cfg, err := settle(given)
	if err != nil {
		return nil, err
	}
	return openSettled(ctx, addr, cfg)
}

func openSettled(ctx context.Context, addr string, cfg Config) (*Endpoint, error) {
	locals, err := resolve(ctx, cfg.Network, addr)
	if err != nil {
		return nil, err
	}
	local, err := zoned(locals[0], cfg.Interface)
	if err != nil {
		return nil, err
	}
	return openOver(ctx, local, cfg)
}

func openAt(local netip.AddrPort, cfg Config, tenants []*Endpoint) (_ *Endpoint, err error) {
	e := &Endpoint{
		namespace: networkNamespace(), tenants: tenants, owned: true,
		cfg: cfg, v6Only: cfg.Network == "udp6", holds: 1, released: make(chan struct{}),
		conns: map[wire.SocketID]*Conn{}, byPeer: map[peerKey]*Conn{}, failed: map[*Conn]struct{}{},
		dials: map[wire.SocketID]*dial{}, meetings: map[netip.AddrPort]*dial{},
	}
	_, _ = rand.Read(e.gate.Secret[:]) // which never fails
	e.SetMaxRate(cfg.EndpointMaxRate)
	if e.socket, err = udplink.Open(local, udplink.Options{V6Only: e.v6Only, DSCP: uint8(cfg.DSCP)}); err != nil {
		return nil, err
	}
	e.local = e.socket.Addr()
	if err := e.start(); err != nil {
		return nil, errors.Join(err, e.stop())
	}
	e.lodge()
	return e, nil
}

func (e *Endpoint) start() (err error) {
	options := e.cfg.Tuning.loopOptions(0)
	if e.cfg.Interface != "" {
		if err = e.attach(); err == nil {
			options = loop.Options{} // the tuning is for the queues
		} else if !e.cfg.Fallback {
			return err
		} else {
			e.fallback = err.Error()
			e.cfg.Logger.Warn("AF_XDP is unavailable, using kernel UDP", "interface", e.cfg.Interface, "reason", err)
		}
	}
	e.socketPort, err = socketLoops.Add(options, e.socket, (*socketHandler)(e))
	return err
}

func (e *Endpoint) attach() error {
	d, err := acquireDevice(&e.cfg)
	if err != nil {
		return err
	}
	if err := d.join(e); err != nil {
		return errors.Join(err, d.release())
	}
	e.device = d
	return nil
}

// stop gives up the port and the share in the device.
func (e *Endpoint) stop() (err error) {
	drops := e.hostDrops()
	e.mu.Lock()
	e.totals.HostDrops, e.holds = drops, -1
	e.mu.Unlock()
	if e.socketPort != nil {
		socketLoops.Remove(e.socketPort)
	}
	if !e.vacated {
		err = e.leavePort()
	}
	if e.device != nil {
		err = errors.Join(err, e.device.release())
	}
	return err
}

func (e *Endpoint) leavePort() error {
	if e.device != nil {
		e.device.leave(e)
	}
	return e.socket.Close()
}

// release drops one hold. It must not be called during a loop's turn.
func (e *Endpoint) release() {
	e.mu.Lock()
	e.holds--
	last := e.holds == 0
	if last && e.err == nil {
		e.err = net.ErrClosed
	}
	e.mu.Unlock()
	if last {
		e.closeErr = errors.Join(e.closeErr, e.stop())
		if heir := e.heir.Load(); heir != nil {
			heir.moveOut(e)
		}
		close(e.released)
	}
}

// disown lets the endpoint end with its listener and connections.
func (e *Endpoint) disown() {
	e.mu.Lock()
	owned := e.owned
	e.owned = false
	e.mu.Unlock()
	if owned {
		e.release()
	}
}

// takes reports whether a packet for a local address, on our port, is ours.
func (e *Endpoint) takes(to netip.Addr) bool {
	own := e.local.Addr()
	return own.IsUnspecified() && e.hasVersionOf(to) || own.WithZone("") == to.WithZone("")
}

// hasVersionOf reports whether the socket speaks an address's version of IP.
func (e *Endpoint) hasVersionOf(a netip.Addr) bool {
	own := e.local.Addr()
	return own.Is4() == a.Is4() || own == netip.IPv6Unspecified() && !e.v6Only
}

// Addr returns the bound address, a *net.UDPAddr.
func (e *Endpoint) Addr() net.Addr { return net.UDPAddrFromAddrPort(e.local) }

// SetMaxRate changes Config.EndpointMaxRate.
func (e *Endpoint) SetMaxRate(rate BitRate) {
	e.sharedCap.SetRate(mono.Now(), rate.bytesPerSecond())
	e.mu.RLock()
	defer e.mu.RUnlock()
	for _, c := range e.conns {
		c.act(func(time.Duration) { c.engine.Rebook() })
	}
}

// halt stops the listener and the dials, and returns the connections on the
// port and the losses of those that are gone.
func (e *Endpoint) halt(reason error) ([]*Conn, losses) {
	e.mu.Lock()
	if e.err == nil {
		e.err = reason
	}
	listener, dials, conns := e.listener, slices.Collect(maps.Values(e.dials)), slices.Collect(maps.Values(e.conns))
	conns, lost := slices.AppendSeq(conns, maps.Keys(e.failed)), e.lost
	tenants := e.tenants
	e.mu.Unlock()
	for _, t := range tenants {
		theirs, _ := t.halt(reason)
		conns = append(conns, theirs...)
	}
	for _, d := range dials {
		d.cancel(reason)
	}
	if listener != nil {
		listener.stop(reason)
	}
	return conns, lost
}

// fail ends everything, because a link has stopped working.
func (e *Endpoint) fail(err error) {
	e.cfg.Logger.Error("endpoint failed", "local", e.local, "error", err)
	conns, _ := e.halt(err)
	for _, c := range conns {
		c.act(func(now time.Duration) { c.engine.Fail(now, err) })
	}
}

// Close aborts every connection and frees the port. Data not yet acknowledged
// is lost; Shutdown delivers it first.
func (e *Endpoint) Close() error {
	conns, _ := e.halt(net.ErrClosed)
	for _, c := range conns {
		_, _ = c.close(c.engine.Abort, false)
	}
	e.disown()
	<-e.released
	return opError("close", e.Addr(), nil, e.closeErr)
}

// Shutdown closes the listener and every connection, waits until they have
// delivered their data, and frees the port. It reports lost data as Drain
// does, for every connection that the endpoint has had. When ctx ends it
// aborts what is left.
func (e *Endpoint) Shutdown(ctx context.Context) error {
	conns, lost := e.halt(net.ErrClosed)
	for _, c := range conns {
		_, _ = c.close(c.engine.Close, true)
	}
	for _, c := range conns {
		lost.add(c.shutdown(ctx, false))
	}
	return errors.Join(lost.err(), e.Close())
}

// admit takes a hold and a promise of memory for a new dial or connection, under e.mu, or names the limit that forbids it.
func (e *Endpoint) admit() (_ wire.Reason, ok bool) {
	if len(e.conns)+len(e.dials) >= e.cfg.MaxConns {
		return wire.ReasonTooManyConns, false
	}
	if !e.cfg.SharedMemory.admit(e.cfg.Messages) {
		return wire.ReasonNoMemory, false
	}
	e.holds++
	return 0, true
}
