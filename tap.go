package xdpudt

import (
	"errors"
	"net"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/loop"
	"github.com/xdpudt/xdpudt/internal/datapath/nic"
	"github.com/xdpudt/xdpudt/internal/datapath/tap"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

func init() {
	tap.Of = func(conn net.Conn) tap.Tap { return &connTap{conn: conn.(*Conn)} }
}

// connTap implements tap.Tap. It has a task of its own, which stays on one queue
// while the connection's follows RSS, since a move would reorder the datagrams.
type connTap struct {
	conn         *Conn
	task         loop.Task
	allowMerging func()

	// The rest is under the connection's lock.
	user tap.User
	head [wire.HeaderBytes]byte
}

func (t *connTap) Open(user tap.User) {
	c := t.conn
	// Merged datagrams would share a stamp, and be dropped as one.
	t.allowMerging = c.endpoint.socket.RefuseMerged()
	c.mu.Lock()
	defer c.mu.Unlock()
	t.task.Init(t, t.wantedPort())
	t.user, c.tap = user, t
}

func (t *connTap) Close() {
	t.conn.mu.Lock()
	t.user, t.conn.tap = nil, nil
	t.conn.mu.Unlock()
	t.allowMerging()
}

func (t *connTap) Wake() {
	t.conn.mu.Lock()
	defer t.conn.mu.Unlock()
	if t.user != nil && !t.conn.retiring { // else the loop may be gone
		t.task.Wake()
	}
}

func (t *connTap) wantedPort() *loop.Port {
	if c := t.conn; c.route.bypasses() {
		return c.endpoint.device.queueFor(c.route.flow)
	}
	return t.conn.endpoint.socketPort
}

// Turn implements loop.Runner.
func (t *connTap) Turn(now time.Duration, p *loop.Port, _ int) time.Duration {
	c := t.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if t.user == nil || c.retiring {
		return engine.Never
	}
	if to := t.wantedPort(); to != p {
		t.task.Move(to)
		return engine.Never
	}
	// The connection sets these anew for each turn of its own. GSO is off
	// because a virtual device would carry a whole batch as one packet.
	c.port, c.paths.onQueue = p, c.endpoint.device.owns(p)
	c.route.flow.ECT, c.route.flow.Singly = false, true
	return t.user.Transmit(now, t)
}

// Send implements tap.Output.
func (t *connTap) Send(info uint32, stamp wire.Micros, body []byte) bool {
	c := t.conn
	wire.Header{Lead: uint32(wire.KindDatagram), Info: info, Stamp: stamp, Dest: c.peerID}.Put(&t.head)
	return (*runner)(c).Send(t.head[:], body)
}

// receiveDatagrams takes a run of the tester's packets from the peer. Without a
// tap they are the stragglers of a test that has ended.
func (c *Conn) receiveDatagrams(now time.Duration, p *loop.Port, run []link.Packet) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.tap == nil {
		c.endpoint.stray.Add(uint64(len(run)))
		return
	}
	c.paths.countReceived(!c.endpoint.device.owns(p), len(run))
	for i := range run {
		run[i].Stamp = arrivalOf(now, &run[i])
	}
	c.tap.user.Receive(run)
}

func (t *connTap) Vouch() { t.conn.act(t.conn.engine.Heard) }

func (t *connTap) SetDSCP(dscp uint8) {
	t.conn.mu.Lock()
	defer t.conn.mu.Unlock()
	t.conn.route.flow.DSCP = dscp
}

func (t *connTap) Links() []link.Link {
	e := t.conn.endpoint
	if e.device == nil {
		return []link.Link{e.socket}
	}
	return append(e.device.Queues(), e.socket)
}

func (t *connTap) OpenNIC() (*nic.Device, error) {
	c := t.conn
	if c.endpoint.namespace != networkNamespace() {
		return nil, errors.New("the connection is in another network namespace")
	}
	return nic.OpenToward(c.local.Addr(), c.remote.Addr())
}
