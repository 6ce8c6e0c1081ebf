package xdpudt

import (
	"context"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/xdpudt/xdpudt/capacity"
	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/datapath/loop"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// Conn is a reliable, ordered connection. It implements net.Conn,
// io.ReaderFrom and io.WriterTo, and is safe for concurrent use.
//
// Between two xdpudt ends, io.EOF means that the peer's whole stream has been
// read. Every other ending is a different error.
type Conn struct {
	endpoint *Endpoint
	id       wire.SocketID
	peer     netip.AddrPort // without a zone
	peerID   wire.SocketID
	route    route
	greeting []byte // our answer to a repeated handshake, if we owe one
	spin     bool
	task     loop.Task
	retired  chan struct{} // closed once the endpoint has let go

	// reading and writing admit one caller each, who may then copy without mu.
	reading, writing sync.Mutex

	mu             sync.Mutex // taken after a loop's lock and the endpoint's
	engine         *engine.Conn
	reader, writer waiter
	flushed        sync.Cond
	flushers       int
	closed         bool
	// accounted is true once the caller has had, or waived, word of any lost data.
	accounted bool
	now       time.Duration // the latest time that the engine was given
	wakeAt    time.Duration // when the loop will next take our turn
	driver
}

// newConn registers a connection, under e.mu, and takes over a hold.
func (e *Endpoint) newConn(now time.Duration, id wire.SocketID, r route, session engine.Session, greeting []byte) *Conn {
	c := &Conn{
		endpoint: e, id: id, peer: bare(r.flow.Remote), peerID: session.PeerID, route: r, greeting: greeting,
		spin: e.cfg.Tuning.Spin && e.device == nil, retired: make(chan struct{}), now: now,
	}
	c.reader.L, c.writer.L, c.flushed.L = &c.mu, &c.mu, &c.mu
	cfg := engine.Config{
		Seed:              uint64(id),
		OverheadBytes:     engine.MSSOverhead + extraHeaderBytes(c.peer.Addr()),
		SendBufferBytes:   e.cfg.BufferBytes,
		SendBudget:        e.sendBudget,
		ReceiveBudget:     e.receiveBudget,
		MaxBytesPerSecond: e.cfg.MaxRate.bytesPerSecond(),
		SharedCap:         &e.sharedCap,
		PeerTimeout:       e.cfg.PeerTimeout,
		Linger:            e.cfg.Linger,
	}
	if e.cfg.Controller != nil {
		cfg.Controller = e.cfg.Controller()
	}
	c.engine = engine.New(now, cfg, session)
	if r.bypasses() {
		c.spin = e.device.spin
		c.task.Init((*runner)(c), e.device.queueFor(r.flow))
	} else {
		c.task.Init((*runner)(c), e.socketPort)
	}
	e.conns[id] = c
	if greeting != nil {
		e.byPeer[peerKey{c.peer, c.peerID}] = c
	}
	c.task.Wake()
	go c.logOpened(session.Extended)
	return c
}

// LocalAddr returns our end's address, a *net.UDPAddr.
func (c *Conn) LocalAddr() net.Addr { return net.UDPAddrFromAddrPort(c.route.flow.Local) }

// RemoteAddr returns the peer's address, a *net.UDPAddr.
func (c *Conn) RemoteAddr() net.Addr { return net.UDPAddrFromAddrPort(c.route.flow.Remote) }

func (c *Conn) opError(op string, err error) error {
	if err == nil {
		return nil
	}
	return opError(op, c.LocalAddr(), c.RemoteAddr(), err)
}

// advance returns a time for the engine, under mu. Goroutines read the clock
// before they get the lock, so their readings can arrive out of order.
func (c *Conn) advance(now time.Duration) time.Duration {
	c.now = max(c.now, now)
	return c.now
}

// act changes the engine from outside a loop, and tells whom that concerns.
func (c *Conn) act(change func(now time.Duration)) {
	c.mu.Lock()
	change(c.advance(mono.Now()))
	c.notify()
	due := c.hasten()
	c.mu.Unlock()
	if due {
		c.task.Wake()
	}
}

// hasten reports, under mu, whether the loop must take our turn sooner than it plans to.
func (c *Conn) hasten() bool {
	if c.wakeAt == 0 || c.retiring || !c.engine.Done() && c.engine.NextWake() >= c.wakeAt {
		return false
	}
	c.wakeAt = 0
	return true
}

// Close ends the connection. It unblocks Read and Write at once, and delivers
// what was written in the background; see Shutdown and Drain. It returns an
// error if written data is known to be lost already. Unread data is discarded,
// and the peer's further writes fail.
func (c *Conn) Close() error { return c.opError("close", c.close(c.engine.Close, false)) }

// Abort ends the connection and discards what was not yet delivered. An xdpudt
// peer gets ErrReset, never io.EOF. It may follow Close.
func (c *Conn) Abort() error {
	_ = c.close(c.engine.Abort, true)
	<-c.retired
	return nil
}

// close leaves it to Drain to report lost data, unless accounted.
func (c *Conn) close(how func(now time.Duration), accounted bool) (err error) {
	c.act(func(now time.Duration) {
		c.accounted = c.accounted || accounted
		if err = net.ErrClosed; !c.closed {
			c.closed, err = true, c.engine.LossErr()
			closing.add(c)
		}
		c.reader.setDeadline(time.Time{})
		c.writer.setDeadline(time.Time{})
		how(now)
	})
	c.account()
	return err
}

// account hands a connection that has both been closed and ended to Drain,
// and to its endpoint's Shutdown.
func (c *Conn) account() {
	e := c.endpoint
	e.mu.Lock()
	defer e.mu.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.released || !c.closed {
		return
	}
	var lost error
	if !c.accounted {
		lost = c.opError("close", c.engine.LossErr())
	}
	if _, failed := e.failed[c]; failed {
		e.lost.add(lost)
		delete(e.failed, c)
	}
	closing.remove(c, lost)
}

// Shutdown closes the connection and waits for it to end. It returns nil only
// if the peer acknowledged every byte written. When ctx ends it aborts.
func (c *Conn) Shutdown(ctx context.Context) error { return c.shutdown(ctx, c.engine.DeliveryErr) }

func (c *Conn) shutdown(ctx context.Context, verdict func() error) error {
	_ = c.close(c.engine.Close, true)
	var cause error
	select {
	case <-c.retired:
	case <-ctx.Done():
		cause = ctx.Err()
		_ = c.Abort()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	err := verdict()
	if err != nil && cause != nil {
		err = alias{err, cause}
	}
	return c.opError("close", err)
}

// CloseWrite ends our stream after what has been written, and leaves the
// other direction open. A plain UDT peer has no such thing, so with one the
// error is errors.ErrUnsupported.
func (c *Conn) CloseWrite() error {
	err := net.ErrClosed
	c.act(func(time.Duration) {
		if !c.closed {
			err = c.engine.CloseWrite()
		}
	})
	return c.opError("close", err)
}

// SetMaxRate changes Config.MaxRate for this connection.
func (c *Conn) SetMaxRate(rate BitRate) {
	c.act(func(now time.Duration) { c.engine.SetMaxRate(now, rate.bytesPerSecond()) })
}

// SetController replaces the congestion controller. Nil selects the default.
func (c *Conn) SetController(controller cc.Controller) {
	if controller == nil {
		controller = cc.Default()
	}
	c.act(func(now time.Duration) { c.engine.SetController(now, controller) })
}

// SetBufferBytes changes Config.BufferBytes for this connection, to 64 KiB or
// more. The receive buffer cannot grow beyond its size at the handshake.
func (c *Conn) SetBufferBytes(n int) {
	c.act(func(time.Duration) { c.engine.SetBufferBytes(max(n, minBufferBytes)) })
}

// ObserveArrivals has f called for each data packet that arrives. It runs in
// the connection's loop, so it must be quick and must not call c's methods.
// Nil stops it.
func (c *Conn) ObserveArrivals(f func(Arrival)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f == nil {
		c.engine.ObserveArrivals(nil)
		return
	}
	c.engine.ObserveArrivals(func(a capacity.Arrival, in *engine.Input) {
		f(Arrival{Arrival: a, Hardware: in.Hardware, Kernel: c.kernelStamp, User: c.userStamp})
	})
}
