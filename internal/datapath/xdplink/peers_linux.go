package xdplink

import (
	"net/netip"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

// Where the program cannot tell whether a stranger's packet is ours to take, it
// takes only those of known peers: the ones that have a flow through the device.

// natCheckEvery bounds what a flood of handshakes costs in questions to the kernel.
const natCheckEvery = 20 * time.Millisecond

// know tells the program of a peer that has a flow. If that fails, the peer's
// packets may take the kernel's way.
func (d *Device) know(peer netip.AddrPort) (forget func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.program == nil || d.program.AddPeer(peer) != nil {
		return func() {}
	}
	return func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		if d.program != nil {
			_ = d.program.RemovePeer(peer) // as in remove
		}
	}
}

// Translated reports whether this host's NAT rewrites a flow, which only the kernel
// can then send. It knows once the kernel has carried a packet of the flow.
func (d *Device) Translated(f *link.Flow) bool {
	return d.routes.Translated(f.Local, f.Remote)
}

// KernelSent is told of each handshake that the kernel has sent. If NAT rewrote one,
// the kernel has to see the other half of the exchange too: it mistakes an answer
// for a new flow, or has a reply to translate back. So strangers' packets go to the
// kernel from then on, and the handshake succeeds when it is repeated.
func (d *Device) KernelSent(from, to netip.AddrPort) {
	now, last := int64(mono.Now()), d.natCheckedAt.Load()
	if now-last < int64(natCheckEvery) || !d.natCheckedAt.CompareAndSwap(last, now) || !d.routes.Untangle(from, to) {
		return
	}
	d.natSeen.Store(true)
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.program != nil {
		_ = d.program.SetKnownPeersOnly(true) // writing to an array allocates nothing
	}
}
