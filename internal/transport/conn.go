package transport

import (
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt/capacity"
	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/datapath/loop"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// Conn is an established connection.
type Conn struct {
	endpoint *Endpoint
	id       wire.SocketID
	peerID   wire.SocketID
	peerISN  wire.Seq
	// local and remote are the addresses of the handshake.
	local, remote *net.UDPAddr
	destination   destination
	response      []byte // our answer to a repeated handshake, if we owe one
	task          loop.Task
	retired       chan struct{} // closed once the endpoint has let go

	// These need no lock.
	addrs   atomic.Pointer[addrPair] // the present ones; replaced under the endpoint's lock
	backlog backlog
	dueAt   atomic.Int64 // when the last run of the task asked for the next
	closed  atomic.Bool  // by a caller

	mu             connLock
	engine         *engine.Conn
	now            time.Duration // the latest time that the engine was given
	wakeAt         time.Duration // when the task will next run
	route          route
	reader, writer waiter
	flushed        sync.Cond
	flushers       int
	ending         ending
	loopState
}

// addrPair is the two ends of a path.
type addrPair struct{ local, remote netip.AddrPort }

// newConn makes and registers a connection, under e.mu. It takes over a
// reference to e, the reserved id and the memory that admit set aside.
func (e *Endpoint) newConn(id wire.SocketID, r route, session engine.Session, response []byte) *Conn {
	e.leaveNATToKernel(&r)
	c := &Conn{
		endpoint: e, id: id, peerID: session.PeerID, peerISN: session.ReceiveISN, route: r, response: response,
		local: net.UDPAddrFromAddrPort(r.flow.Local), remote: net.UDPAddrFromAddrPort(r.flow.Remote),
		destination: e.destinationOf(&r), retired: make(chan struct{}), now: mono.Now(),
	}
	c.addrs.Store(&addrPair{r.flow.Local, r.flow.Remote})
	c.dueAt.Store(int64(c.now))
	c.mu.task = &c.task
	c.reader.init(&c.mu)
	c.writer.init(&c.mu)
	c.flushed.L = &c.mu
	c.task.Init((*runner)(c), c.wantedPort(nil))
	cfg := engine.Config{
		Seed:              uint64(id),
		OverheadBytes:     engine.MSSOverhead + extraHeaderBytes(r.flow.Remote.Addr()),
		SendBufferBytes:   e.cfg.BufferBytes,
		SendBudget:        e.cfg.Memory.send,
		ReceiveBudget:     e.cfg.Memory.receive,
		Wake:              c.task.Wake,
		MaxBytesPerSecond: e.cfg.MaxBytesPerSecond,
		SharedCap:         &e.sharedCap,
		Credit:            process.peers.acquireCredit(c.destination),
		PeerTimeout:       e.cfg.PeerTimeout,
		Linger:            e.cfg.Linger,
		TimerGrain:        loop.TimerGrain,
	}
	if e.cfg.Controller != nil {
		cfg.Controller = e.cfg.Controller()
	}
	c.engine = engine.New(c.now, cfg, session)
	e.cfg.Memory.dismiss() // the buffers have reserved their own minimum now
	e.conns[c] = struct{}{}
	e.byPeer[c.peerKey()] = c
	process.conns.add(c)
	if e.logs() {
		go c.logOpened(session.Extended)
	}
	return c
}

// LocalAddr returns our address in the handshake.
func (c *Conn) LocalAddr() net.Addr { return c.local }

// RemoteAddr returns the peer's.
func (c *Conn) RemoteAddr() net.Addr { return c.remote }

func (c *Conn) opError(op string, err error) error { return OpError(op, c.local, c.remote, err) }

// advance returns a time for the engine, under mu. Goroutines read the clock
// before they get the lock, so their readings can arrive out of order.
func (c *Conn) advance(now time.Duration) time.Duration {
	c.now = max(c.now, now)
	return c.now
}

// update changes the connection for one of its own callers.
func (c *Conn) update(change func(now time.Duration)) {
	c.mu.Lock()
	defer c.unlockAndWake()
	change(c.advance(mono.Now()))
	c.wakeCallers()
}

// updateLater has the loop make a change, for a goroutine that serves other connections too.
func (c *Conn) updateLater(change func(now time.Duration)) {
	c.backlog.add(func(now time.Duration) { change(c.advance(now)) })
	c.task.Wake()
}

// unlockAndWake also has the loop do whatever has fallen due meanwhile.
func (c *Conn) unlockAndWake() {
	due := c.needsRun()
	c.mu.Unlock()
	if due {
		c.task.Wake()
	}
}

// wakeIfDue does the same and keeps mu.
func (c *Conn) wakeIfDue() {
	if c.needsRun() {
		c.task.Wake()
	}
}

// needsRun reports, under mu, whether the task must run sooner than it plans
// to. The caller then has to wake it.
func (c *Conn) needsRun() bool {
	if c.wakeAt == 0 || c.ending.retiring || !c.engine.Done() && c.engine.NextWake() >= c.wakeAt {
		return false
	}
	c.wakeAt = 0
	return true
}

// wakeCallers wakes those who can go on, under mu. It reports whether one is the reader.
func (c *Conn) wakeCallers() (reader bool) {
	reader = c.reader.waiting && c.engine.Readable()
	if reader {
		c.reader.wake()
	}
	if c.writer.waiting && c.engine.Writable() {
		c.writer.wake()
	}
	if c.flushers > 0 {
		c.flushed.Broadcast()
	}
	return reader
}

// SetMaxRate caps new payload. Zero lifts the cap.
func (c *Conn) SetMaxRate(bytesPerSecond float64) {
	c.update(func(now time.Duration) { c.engine.SetMaxRate(now, bytesPerSecond) })
}

// SetController replaces the congestion controller.
func (c *Conn) SetController(controller cc.Controller) {
	c.update(func(now time.Duration) {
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

// SetBufferBytes changes the bound on both buffers.
func (c *Conn) SetBufferBytes(n int) {
	c.update(func(time.Duration) { c.engine.SetBufferBytes(n) })
}

// Arrival has the fields of xdpudt.Arrival.
type Arrival struct {
	capacity.Arrival
	Hardware, Kernel, User time.Duration
}

// ObserveArrivals has f called for each data packet that arrives. Nil stops it.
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
