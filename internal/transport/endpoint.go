package transport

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

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/loop"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/datapath/udplink"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// Endpoint is one UDP port.
type Endpoint struct {
	cfg       Config
	local     netip.AddrPort
	addr      *net.UDPAddr // the same, as callers get it
	v6Only    bool
	namespace string
	// socket holds the port. With a device it carries only the handshakes and
	// what XDP passes on: local peers, other interfaces, fragments.
	socket     *udplink.Socket
	socketPort *loop.Port
	device     *device
	fallback   error // why device is nil although cfg.Interface is set

	sharedCap                            engine.SharedCap
	cookies                              engine.CookieCheck
	replies, resets                      throttle
	refused, denied, stray, backlogDrops atomic.Uint64
	lastDrops                            atomic.Pointer[link.Counters]
	successor                            atomic.Pointer[Endpoint]
	gaveUpSocket                         atomic.Bool

	// control holds the packets for the control goroutine, which has controlMu.
	control   backlog
	controlMu sync.Mutex

	mu     sync.Mutex
	conns  map[*Conn]struct{}
	byPeer map[peerKey]*Conn
	failed map[*Conn]struct{} // ended with data lost, and not closed yet
	lost   losses             // of those that were closed since
	// The cookie of an ended connection may still be good, and a delayed handshake must not bring it back.
	// Its ISN tells that from a new dial, since a busy port soon draws a socket ID twice.
	ended        recent[peerKey, wire.Seq]
	dials        map[wire.SocketID]*dial
	rendezvous   map[netip.AddrPort]*dial // by peer
	restarted    map[netip.AddrPort]bool  // peers for probeRestarted; nil if that is not due
	listener     *Listener
	predecessors map[*Endpoint]struct{}
	// refs counts the owner, the listener, and each dial, connection and
	// predecessor. The port is given up with the last.
	refs   int
	owned  bool
	err    error  // why nothing new may start
	totals Totals // the traffic is that of the connections that have ended

	released chan struct{}
	closeErr error // set before released is closed
}

// Open binds addr, a host:port.
func Open(ctx context.Context, addr string, cfg *Config) (*Endpoint, error) {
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

func openAt(local netip.AddrPort, cfg *Config, predecessors []*Endpoint) (_ *Endpoint, err error) {
	e := &Endpoint{
		cfg: *cfg, v6Only: cfg.Network == "udp6", namespace: networkNamespace(),
		owned: true, refs: 1, released: make(chan struct{}),
		conns: map[*Conn]struct{}{}, byPeer: map[peerKey]*Conn{}, failed: map[*Conn]struct{}{},
		dials: map[wire.SocketID]*dial{}, rendezvous: map[netip.AddrPort]*dial{}, predecessors: map[*Endpoint]struct{}{},
	}
	_, _ = rand.Read(e.cookies.Secret[:]) // which never fails
	e.SetMaxRate(cfg.EndpointMaxBytesPerSecond)
	e.socket, err = udplink.Open(local, udplink.Options{V6Only: e.v6Only, DSCP: uint8(cfg.DSCP)})
	if err != nil {
		return nil, err
	}
	e.local = e.socket.Addr()
	e.addr = net.UDPAddrFromAddrPort(e.local)
	process.keepAlive.count(cfg.PeerTimeout, +1)
	if err := e.start(); err != nil {
		return nil, errors.Join(err, e.stop())
	}
	e.succeed(predecessors)
	return e, nil
}

func (e *Endpoint) start() (err error) {
	options := e.cfg.loopOptions(0)
	if e.cfg.Interface != "" {
		switch err := e.attach(); {
		case err == nil:
			options = loop.Options{} // the tuning is for the queues
		case e.cfg.Fallback:
			e.fallback = err
			e.cfg.Logger.Warn("AF_XDP is unavailable, using kernel UDP", "interface", e.cfg.Interface, "reason", err)
		default:
			return err
		}
	}
	e.socketPort, err = process.socketLoops.Add(options, e.socket, (*socketHandler)(e))
	return err
}

func (e *Endpoint) attach() error {
	d, err := process.devices.acquire(&e.cfg)
	if err != nil {
		return err
	}
	e.device = d // before its packets come
	if err := d.join(e); err != nil {
		e.device = nil
		return errors.Join(err, process.devices.release(d))
	}
	return nil
}

// stop gives up the port and the share in the device.
func (e *Endpoint) stop() (err error) {
	e.lastDrops.Store(new(e.HostDrops()))
	process.keepAlive.count(e.cfg.PeerTimeout, -1)
	if e.socketPort != nil {
		process.socketLoops.Remove(e.socketPort)
	}
	if !e.gaveUpSocket.Load() {
		err = e.leavePort()
	}
	if e.device != nil {
		err = errors.Join(err, process.devices.release(e.device))
	}
	return err
}

func (e *Endpoint) leavePort() error {
	if e.device != nil {
		e.device.leave(e)
	}
	return e.socket.Close()
}

// release drops one reference. It must not be called in a loop.
func (e *Endpoint) release() {
	e.mu.Lock()
	e.refs--
	last := e.refs == 0
	if last && e.err == nil {
		e.err = net.ErrClosed
	}
	e.mu.Unlock()
	if last {
		e.closeErr = errors.Join(e.closeErr, e.stop())
		if successor := e.successor.Load(); successor != nil {
			successor.predecessorEnded(e)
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

// Addr returns the bound address, and the same value each time.
func (e *Endpoint) Addr() net.Addr { return e.addr }

// SetMaxRate caps the new payload of all connections together. Zero lifts the cap.
func (e *Endpoint) SetMaxRate(bytesPerSecond float64) {
	e.sharedCap.SetRate(mono.Now(), bytesPerSecond)
	e.mu.Lock()
	defer e.mu.Unlock()
	for c := range e.conns {
		c.updateLater(func(time.Duration) { c.engine.Rebook() })
	}
}

// halt stops the listener and the dials, and returns the connections on the
// port and the losses of those that are gone.
func (e *Endpoint) halt(reason error) ([]*Conn, losses) {
	e.mu.Lock()
	if e.err == nil {
		e.err = reason
	}
	conns := slices.AppendSeq(slices.Collect(maps.Keys(e.conns)), maps.Keys(e.failed))
	dials := slices.Collect(maps.Values(e.dials))
	predecessors := slices.Collect(maps.Keys(e.predecessors))
	listener, lost := e.listener, e.lost
	e.mu.Unlock()
	for _, old := range predecessors {
		theirs, _ := old.halt(reason)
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
		c.updateLater(func(now time.Duration) { c.engine.Fail(now, err) })
	}
}

// Close aborts every connection and frees the port.
func (e *Endpoint) Close() error {
	conns, _ := e.halt(net.ErrClosed)
	for _, c := range conns {
		_, _ = c.close(c.engine.Abort, false)
	}
	e.disown()
	<-e.released
	return OpError("close", e.addr, nil, e.closeErr)
}

// Shutdown closes everything, waits for the delivery, and frees the port.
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

// admit takes a reference and the minimum of memory for a new dial or
// connection, under e.mu, or names the limit that forbids it.
func (e *Endpoint) admit() (_ wire.Reason, ok bool) {
	if len(e.conns)+len(e.dials) >= e.cfg.MaxConns {
		return wire.ReasonTooManyConns, false
	}
	if !e.cfg.Memory.admit(e.cfg.Messages) {
		return wire.ReasonNoMemory, false
	}
	e.refs++
	return 0, true
}
