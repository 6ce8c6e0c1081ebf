package xdpudt

import (
	"net/netip"
	"sync"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
	"github.com/xdpudt/xdpudt/internal/udt/host"
)

// acquaintances is what the process remembers of its peers. It outlives the
// endpoints, since the function Dial makes one for each connection.
var acquaintances struct {
	sync.Mutex
	passes recent[acquaintance, engine.AddressToken]
	hosts  map[acquaintance]*peerHost // by port zero, while they have connections
}

type peerHost struct {
	host.Credit
	conns int
}

// acquaintance is a peer as one of our addresses sees it.
type acquaintance struct {
	namespace string
	local     netip.Addr
	peer      netip.AddrPort
}

func (d *dial) listener() acquaintance {
	return acquaintance{d.endpoint.namespace, d.route.flow.Local.Addr(), d.route.flow.Remote}
}

// pass returns the one that the listener last gave. It may have expired, which costs nothing.
func (a acquaintance) pass() engine.AddressToken {
	acquaintances.Lock()
	defer acquaintances.Unlock()
	pass, _ := acquaintances.passes.get(a)
	return pass
}

func (a acquaintance) keepPass(pass engine.AddressToken) {
	acquaintances.Lock()
	defer acquaintances.Unlock()
	acquaintances.passes.put(mono.Now(), engine.AddressTokenLifetime, a, pass)
}

// join counts a connection to a host, until leave.
func (a acquaintance) join() *host.Credit {
	acquaintances.Lock()
	defer acquaintances.Unlock()
	h := acquaintances.hosts[a]
	if h == nil {
		if acquaintances.hosts == nil {
			acquaintances.hosts = map[acquaintance]*peerHost{}
		}
		h = new(peerHost)
		acquaintances.hosts[a] = h
	}
	h.conns++
	return &h.Credit
}

// leave keeps the connection's flight, if it has shown one.
func (a acquaintance) leave() {
	acquaintances.Lock()
	defer acquaintances.Unlock()
	h := acquaintances.hosts[a]
	if h.conns--; h.conns == 0 {
		delete(acquaintances.hosts, a)
	}
}
