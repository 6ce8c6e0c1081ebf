package transport

import (
	"crypto/rand"
	"encoding/binary"
	"iter"
	"net/netip"
	"sync"

	"github.com/xdpudt/xdpudt/internal/datapath/loop"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
	"github.com/xdpudt/xdpudt/internal/udt/host"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// process is all that the endpoints of a process share. It cannot belong to an
// endpoint, since the function Dial opens one for each connection.
var process struct {
	conns       connTable
	peers       peerTable
	devices     deviceTable
	socketLoops loop.Pool // which serve the kernel sockets
	keepAlive   keepAliveTimer
	lost        unreportedLosses
}

// connTable finds a connection by its socket ID, without a lock.
type connTable struct{ byID sync.Map }

// reserve takes a free socket ID for a handshake, until add or remove.
func (t *connTable) reserve() wire.SocketID {
	for {
		if id := wire.SocketID(random31()); id != 0 {
			if _, taken := t.byID.LoadOrStore(id, (*Conn)(nil)); !taken {
				return id
			}
		}
	}
}

func (t *connTable) add(c *Conn)             { t.byID.Store(c.id, c) }
func (t *connTable) remove(id wire.SocketID) { t.byID.Delete(id) }

// find returns nil and true for an ID that is only reserved.
func (t *connTable) find(id wire.SocketID) (c *Conn, known bool) {
	value, known := t.byID.Load(id)
	c, _ = value.(*Conn)
	return c, known
}

func (t *connTable) all() iter.Seq[*Conn] {
	return func(yield func(*Conn) bool) {
		for _, value := range t.byID.Range {
			if c := value.(*Conn); c != nil && !yield(c) {
				return
			}
		}
	}
}

// random31 returns 31 unguessable bits; libudt takes a 32nd for a sign.
func random31() uint32 {
	var b [4]byte
	_, _ = rand.Read(b[:]) // which never fails
	return binary.BigEndian.Uint32(b[:]) >> 1
}

// destination is a peer's socket, as one of our addresses sees it.
type destination struct {
	namespace string
	local     netip.Addr
	peer      netip.AddrPort
}

// peerTable holds what the process knows of each destination.
type peerTable struct {
	mu sync.Mutex
	// tokens validate our address at a listener, which saves a dial one round trip.
	tokens  recent[destination, engine.AddressToken]
	credits map[destination]*sharedCredit
}

// sharedCredit is the flow-control credit of the connections to one destination.
type sharedCredit struct {
	host.Credit
	conns int
}

// token returns the one that a listener last gave. It may have expired, which costs nothing.
func (t *peerTable) token(d destination) engine.AddressToken {
	t.mu.Lock()
	defer t.mu.Unlock()
	token, _ := t.tokens.get(d)
	return token
}

func (t *peerTable) keepToken(d destination, token engine.AddressToken) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.tokens.put(mono.Now(), engine.AddressTokenLifetime, d, token)
}

// acquireCredit counts a connection to d, until releaseCredit.
func (t *peerTable) acquireCredit(d destination) *host.Credit {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.credits == nil {
		t.credits = map[destination]*sharedCredit{}
	}
	if t.credits[d] == nil {
		t.credits[d] = new(sharedCredit)
	}
	t.credits[d].conns++
	return &t.credits[d].Credit
}

func (t *peerTable) releaseCredit(d destination) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.credits[d].conns--
	if t.credits[d].conns == 0 {
		delete(t.credits, d)
	}
}
