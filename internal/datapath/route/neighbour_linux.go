package route

import (
	"errors"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	// retryEvery spaces our requests about one neighbour.
	retryEvery = time.Second
	// probePatience is how long a suspect has to answer at its known MAC.
	probePatience = 400 * time.Millisecond
)

// MACs are the Ethernet addresses of a frame. A value never changes, so a new
// pointer is the sign of a new address.
type MACs struct{ From, To [6]byte }

// neighbour is a next hop, shared by all the paths through it.
type neighbour struct {
	addr netip.Addr
	// macs is nil until the first answer. It then keeps the last one, even if
	// the kernel forgets: that is a better guess than dropping.
	macs      atomic.Pointer[MACs]
	suspected atomic.Bool

	// The rest is under Table.mu.
	paths int
	state int // the kernel's NUD_ state, or 0 if it has no entry
	// asked is our last request to the kernel. probed is when the MAC was put
	// to the test, and zero once that is decided.
	asked, probed time.Time
}

// learn takes in the kernel's entry. ownMAC is the interface's.
func (n *neighbour) learn(entry *netlink.Neigh, ownMAC [6]byte) {
	n.state = entry.State
	if len(entry.HardwareAddr) == len(ownMAC) {
		n.setMACs(MACs{From: ownMAC, To: [6]byte(entry.HardwareAddr)})
	}
}

func (n *neighbour) setMACs(macs MACs) {
	if old := n.macs.Load(); old == nil || *old != macs {
		n.macs.Store(&macs)
	}
}

func (n *neighbour) lapsed() bool {
	return n.state == netlink.NUD_NONE || n.state&(netlink.NUD_STALE|netlink.NUD_FAILED) != 0
}

// unsettled reports whether time alone can make the entry due.
func (n *neighbour) unsettled() bool { return !n.probed.IsZero() || n.suspected.Load() || n.lapsed() }

// due reports whether the kernel's entry needs attention.
func (n *neighbour) due(now time.Time) bool {
	if !n.probed.IsZero() {
		return now.Sub(n.probed) >= probePatience
	}
	return n.suspected.Load() && now.Sub(n.asked) >= probePatience || n.lapsed() && now.Sub(n.asked) >= retryEvery
}

// tend reads the kernel's entry and has it resolved or confirmed if need be.
// Failed requests are not reported: the entry stays due and is tried again.
func (k kernel) tend(n *neighbour, ownMAC [6]byte, now time.Time) {
	suspected, wasProbed := n.suspected.Swap(false), !n.probed.IsZero()
	n.asked, n.probed = now, time.Time{}
	entry, err := k.neighbour(n.addr)
	if errors.Is(err, unix.ENOENT) {
		n.state = netlink.NUD_NONE
		k.resolve(n.addr)
	}
	if err != nil {
		return
	}
	n.learn(entry, ownMAC)

	request := netlink.Neigh{LinkIndex: k.index, IP: entry.IP, State: entry.State, Flags: entry.Flags & netlink.NTF_ROUTER}
	const answered = netlink.NUD_REACHABLE | netlink.NUD_STALE | netlink.NUD_DELAY
	switch {
	case entry.State&(netlink.NUD_PERMANENT|netlink.NUD_NOARP) != 0, entry.Flags&netlink.NTF_EXT_LEARNED != 0,
		entry.FlagsExt != 0:
		// Someone else manages the entry, and any request would take it over.
	case (wasProbed || suspected) && entry.State == netlink.NUD_PROBE:
		// Left alone, the kernel would try the old MAC for 3 s before it asked everyone.
		_ = k.NeighDel(&request)
		k.resolve(n.addr)
	case suspected && entry.State&answered != 0:
		request.State, n.probed = netlink.NUD_PROBE, now
		_ = k.NeighSet(&request)
	case entry.State == netlink.NUD_NONE || entry.State&(netlink.NUD_STALE|netlink.NUD_FAILED) != 0:
		request.Flags |= netlink.NTF_USE // as if the kernel had sent a packet there
		_ = k.NeighSet(&request)
	}
}

// resolve starts ARP or neighbour discovery, unless an entry exists by now.
func (k kernel) resolve(addr netip.Addr) {
	_ = k.NeighAdd(&netlink.Neigh{LinkIndex: k.index, IP: addr.AsSlice(), Flags: netlink.NTF_USE})
}

// neighbour reads one entry, where the netlink package can only list them all.
func (k kernel) neighbour(addr netip.Addr) (*netlink.Neigh, error) {
	req := nl.NewNetlinkRequest(unix.RTM_GETNEIGH, 0)
	req.Sockets = k.raw
	req.AddData(&netlink.Ndmsg{Family: uint8(nl.GetIPFamily(addr.AsSlice())), Index: uint32(k.index)})
	req.AddData(nl.NewRtAttr(netlink.NDA_DST, addr.AsSlice()))
	replies, err := req.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWNEIGH)
	if err != nil {
		return nil, err
	}
	if len(replies) == 0 {
		return nil, unix.ENOENT
	}
	return netlink.NeighDeserialize(replies[0])
}
