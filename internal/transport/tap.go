package transport

import (
	"errors"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/loop"
	"github.com/xdpudt/xdpudt/internal/datapath/nic"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// tapRetry is the pause of a tap that found its connection's lock taken.
const tapRetry = 50 * time.Microsecond

// Tap lets the packet tester send and receive bare datagrams beside a
// connection. They share its addresses and ports. So they go only to a peer that
// has completed a handshake, pass the NATs that it passed, and use its XDP
// attachment, sockets and route. A Tap is safe for concurrent use.
type Tap struct {
	conn *Conn
	// task stays on one queue while the connection's follows RSS, since a move would reorder the datagrams.
	task         loop.Task
	allowMerging func()

	// The rest is under the connection's lock.
	user TapUser
	head [wire.HeaderBytes]byte
}

// TapUser is the traffic on a tap. Its methods run in a loop, one at a time, and
// must not block.
type TapUser interface {
	// Receive is lent datagrams of wire.KindDatagram, each with a Stamp.
	Receive(run []link.Packet)
	// Transmit sends what is due. It returns when it next has work, or
	// math.MaxInt64 for never.
	Transmit(now time.Duration, out TapOutput) (wake time.Duration)
}

// TapOutput takes a user's datagrams.
type TapOutput interface {
	// Send queues one with the header's two free words, or reports that the link is full.
	Send(info uint32, stamp wire.Micros, body []byte) bool
}

// NewTap returns a tap that carries nothing yet.
func (c *Conn) NewTap() *Tap { return &Tap{conn: c} }

// Open starts a user's traffic, which lasts until Close. It is called once.
func (t *Tap) Open(user TapUser) {
	c := t.conn
	// Merged datagrams would share a stamp, and be dropped as one.
	t.allowMerging = c.endpoint.socket.RefuseMerged()
	c.mu.Lock()
	defer c.mu.Unlock()
	t.task.Init((*tapRunner)(t), c.wantedPort(nil))
	t.user, c.tap = user, t
}

// Close ends the user's traffic.
func (t *Tap) Close() {
	t.conn.mu.Lock()
	t.user, t.conn.tap = nil, nil
	t.conn.mu.Unlock()
	t.allowMerging()
}

// Wake has the user's Transmit called soon. It must follow Open.
func (t *Tap) Wake() { t.task.Wake() }

// tapRunner is a Tap as its loop and its user see it.
type tapRunner Tap

// Run implements loop.Runner.
func (t *tapRunner) Run(now time.Duration, p *loop.Port) loop.Result {
	c := t.conn
	if !c.mu.tryLock() {
		return loop.Result{Next: now + tapRetry}
	}
	defer c.mu.Unlock()
	if t.user == nil || c.ending.retiring {
		return loop.Result{Next: engine.Never}
	}
	if to := c.wantedPort(nil); to != p {
		return loop.Result{MoveTo: to}
	}
	c.sendThrough(p, false, true) // with GSO, a virtual device would carry a whole batch as one packet
	return loop.Result{Next: t.user.Transmit(now, t)}
}

// Send implements TapOutput.
func (t *tapRunner) Send(info uint32, stamp wire.Micros, body []byte) bool {
	c := t.conn
	wire.Header{Lead: uint32(wire.KindDatagram), Info: info, Stamp: stamp, Dest: c.peerID}.Put(&t.head)
	return (*runner)(c).Send(t.head[:], body)
}

// receiveDatagrams takes a run of the tester's packets, under mu. Without a tap
// they are the last of a test that has ended.
func (c *Conn) receiveDatagrams(now time.Duration, viaXDP bool, run []link.Packet) {
	if c.tap == nil {
		c.endpoint.stray.Add(uint64(len(run)))
		return
	}
	c.paths.countReceived(viaXDP, len(run))
	for i := range run {
		run[i].Stamp = arrivalOf(now, &run[i])
	}
	c.tap.user.Receive(run)
}

// Vouch tells the connection that its peer is alive. A flood can crowd out every
// packet of the connection's own.
func (t *Tap) Vouch() { t.conn.update(t.conn.engine.Heard) }

// SetDSCP puts what the connection sends from now on in a class from 0 to 63.
func (t *Tap) SetDSCP(dscp uint8) {
	t.conn.mu.Lock()
	defer t.conn.mu.Unlock()
	t.conn.route.flow.DSCP = dscp
}

// Links returns the socket and the queues, which other connections may share.
func (t *Tap) Links() []link.Link { return t.conn.endpoint.links() }

// OpenNIC opens the interface by which the connection's packets leave.
func (t *Tap) OpenNIC() (*nic.Device, error) {
	c := t.conn
	if c.endpoint.namespace != networkNamespace() {
		return nil, errors.New("the connection is in another network namespace")
	}
	path := c.addrs.Load()
	return nic.OpenToward(path.local.Addr(), path.remote.Addr())
}
