package xdpudt

import (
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
	peerID   wire.SocketID
	peerISN  wire.Seq
	// local and remote are the addresses of the handshake.
	local, remote netip.AddrPort
	peer          netip.AddrPort // the present one, without a zone; under the endpoint's lock
	host          acquaintance
	greeting      []byte // our answer to a repeated handshake, if we owe one
	task          loop.Task
	retired       chan struct{} // closed once the endpoint has let go

	mu             sync.Mutex // taken after a loop's lock and the endpoint's
	engine         *engine.Conn
	route          route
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
	e.leaveNATToKernel(&r)
	c := &Conn{
		endpoint: e, id: id, peer: bare(r.flow.Remote), peerID: session.PeerID, peerISN: session.ReceiveISN, route: r, greeting: greeting,
		local: r.flow.Local, remote: r.flow.Remote,
		retired: make(chan struct{}), now: now,
	}
	c.host = acquaintance{e.namespace, r.flow.Local.Addr(), r.flow.Remote}
	c.reader.init(&c.mu)
	c.writer.init(&c.mu)
	c.flushed.L = &c.mu
	cfg := engine.Config{
		Seed:              uint64(id),
		OverheadBytes:     engine.MSSOverhead + extraHeaderBytes(c.peer.Addr()),
		SendBufferBytes:   e.cfg.BufferBytes,
		SendBudget:        e.cfg.SharedMemory.send,
		ReceiveBudget:     e.cfg.SharedMemory.receive,
		Wake:              c.task.Wake,
		MaxBytesPerSecond: e.cfg.MaxRate.bytesPerSecond(),
		SharedCap:         &e.sharedCap,
		PeerTimeout:       e.cfg.PeerTimeout,
		Linger:            e.cfg.Linger,
		TimerGrain:        loop.TimerGrain,
	}
	cfg.Credit = c.host.join()
	if e.cfg.Controller != nil {
		cfg.Controller = e.cfg.Controller()
	}
	c.engine = engine.New(now, cfg, session)
	e.cfg.SharedMemory.dismiss() // the buffers have their own promise now
	if r.bypasses() {
		c.task.Init((*runner)(c), e.device.queueFor(r.flow))
	} else {
		c.task.Init((*runner)(c), e.socketPort)
	}
	e.conns[id] = c
	e.byPeer[peerKey{c.peer, c.peerID}] = c
	c.task.Wake()
	if e.logs() {
		go c.logOpened(session.Extended)
	}
	return c
}

// LocalAddr returns our end's address, a *net.UDPAddr.
func (c *Conn) LocalAddr() net.Addr { return net.UDPAddrFromAddrPort(c.local) }

// RemoteAddr returns the peer's address, a *net.UDPAddr. Both addresses stay
// those of the handshake, also if an end moves.
func (c *Conn) RemoteAddr() net.Addr { return net.UDPAddrFromAddrPort(c.remote) }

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
	defer c.unlockAndWake()
	c.task.Release(loop.Sending)
	change(c.advance(mono.Now()))
	c.notify()
}

// unlockAndWake also has the loop do whatever has fallen due meanwhile.
func (c *Conn) unlockAndWake() {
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

// SetMaxRate changes Config.MaxRate for this connection.
func (c *Conn) SetMaxRate(rate BitRate) {
	c.act(func(now time.Duration) { c.engine.SetMaxRate(now, rate.bytesPerSecond()) })
}

// SetController replaces the congestion controller. Nil selects the default, as
// does a controller that panics as it starts.
func (c *Conn) SetController(controller cc.Controller) {
	if controller == nil {
		controller = cc.Default()
	}
	c.act(func(now time.Duration) {
		started := false
		defer func() {
			if !started { // the caller may recover from the panic, and a loop could not
				c.engine.SetController(now, cc.Default())
			}
		}()
		c.engine.SetController(now, controller)
		started = true
	})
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
