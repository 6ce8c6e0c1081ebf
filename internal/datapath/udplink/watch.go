package udplink

import (
	"net/netip"
	"slices"
	"sync"
)

// quoteBytes of a datagram that met a closed port are shown to a watcher.
const quoteBytes = 64

// watchers are those who want to hear that a remote port is closed.
type watchers struct {
	mu     sync.Mutex
	byPeer map[netip.AddrPort][]*func(quote []byte)
}

// WatchClosed has f called, until stop, with the start of each datagram to
// remote that ICMP reports to have met a closed port. Any goroutine that uses
// the socket may call f, so it must not block. Only Linux has such reports.
func (s *Socket) WatchClosed(remote netip.AddrPort, f func(quote []byte)) (stop func()) {
	w, key := &s.watchers, zoneless(remote)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.byPeer == nil {
		w.byPeer = map[netip.AddrPort][]*func([]byte){}
	}
	w.byPeer[key] = append(w.byPeer[key], &f)
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		if w.byPeer[key] = slices.DeleteFunc(w.byPeer[key], func(o *func([]byte)) bool { return o == &f }); len(w.byPeer[key]) == 0 {
			delete(w.byPeer, key)
		}
	}
}

func (w *watchers) tell(remote netip.AddrPort, quote []byte) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, f := range w.byPeer[zoneless(remote)] {
		(*f)(quote)
	}
}

func zoneless(a netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(a.Addr().Unmap().WithZone(""), a.Port())
}
