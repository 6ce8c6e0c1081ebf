package udplink

import (
	"sync"

	"golang.org/x/sys/unix"
)

// merging counts those who have refused GRO, and keeps the setting from before them.
type merging struct {
	sync.Mutex
	refusals, before int
}

// RefuseMerged stops GRO from merging the socket's datagrams, until every refusal
// is undone. Merging happens as soon as a NIC delivers them, before an XDP program
// on a device above it sees them.
func (s *Socket) RefuseMerged() (undo func()) {
	s.countRefusal(1)
	return func() { s.countRefusal(-1) }
}

// countRefusal ignores errors, since a system that gives one has no GRO.
func (s *Socket) countRefusal(change int) {
	s.life.RLock()
	defer s.life.RUnlock()
	m := &s.merging
	m.Lock()
	defer m.Unlock()
	switch m.refusals += change; {
	case s.closed.Load():
	case m.refusals == 0:
		_ = unix.SetsockoptInt(s.fd, unix.IPPROTO_UDP, udpGRO, m.before)
	case m.refusals == change:
		m.before, _ = unix.GetsockoptInt(s.fd, unix.IPPROTO_UDP, udpGRO)
		_ = unix.SetsockoptInt(s.fd, unix.IPPROTO_UDP, udpGRO, 0)
	}
}
