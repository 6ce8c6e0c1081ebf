package udplink

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

// The kernel keeps a datagram for a neighbour that does not answer ARP for three
// seconds, and charges it to the socket meanwhile. A few dead hosts thus fill the
// send buffer that all of a port's connections share. The buffer cannot be
// emptied, so sending moves to a new socket on the same port. The kernel bounds
// what the old one leaves behind for each neighbour.

// replacesSender means that any datagram may leave by such a socket, and so has to name its source.
const replacesSender = true

const (
	// blockedAfter is how long a full socket must not drain before the neighbours are looked at.
	blockedAfter = 10 * time.Millisecond
	// lookAgainAfter follows a look that changed nothing.
	lookAgainAfter = 100 * time.Millisecond
)

// noteFull follows each send, with whether the socket refused it.
func (s *Socket) noteFull(full bool) {
	lookAt := s.lookAt.Load()
	if !full {
		if lookAt != 0 {
			s.lookAt.Store(0)
		}
		return
	}
	now := mono.Now()
	if int64(now) < lookAt {
		return
	}
	s.lookAt.Store(int64(now + blockedAfter))
	queuedBytes, _ := unix.IoctlGetInt(int(s.sendFD.Load()), unix.SIOCOUTQ)
	draining := int64(queuedBytes) < s.queuedBytes.Swap(int64(queuedBytes)) // as behind a slow device
	if lookAt != 0 && !draining && s.unblocking.TryLock() {
		s.lookAt.Store(int64(now + lookAgainAfter))
		go s.unblock()
	}
}

// unblock leaves the socket as it is if it fails.
func (s *Socket) unblock() {
	defer s.unblocking.Unlock()
	s.life.RLock()
	defer s.life.RUnlock()
	if s.closed.Load() {
		return
	}
	s.enterNamespace()
	if !anyNeighbourUnresolved() {
		return
	}
	fd, err := s.openSender()
	if err != nil {
		return
	}
	if old := int(s.sendFD.Load()); old != s.fd {
		_ = unix.Dup3(fd, old, unix.O_CLOEXEC) // so that no sender finds the number closed
		_ = unix.Close(fd)
	} else {
		s.sendFD.Store(int32(fd))
	}
}

// enterNamespace moves the goroutine to the socket's network namespace for good, if that is another.
func (s *Socket) enterNamespace() {
	namespace, err := unix.IoctlRetInt(s.fd, unix.SIOCGSKNS)
	if err != nil { // a process without that privilege has only one
		return
	}
	defer unix.Close(namespace)
	var own, sockets unix.Stat_t
	if unix.Stat("/proc/thread-self/ns/net", &own) == nil && unix.Fstat(namespace, &sockets) == nil && own.Ino != sockets.Ino {
		runtime.LockOSThread() // never undone, so the thread ends with the goroutine
		_ = unix.Setns(namespace, unix.CLONE_NEWNET)
	}
}

func anyNeighbourUnresolved() bool {
	table, _ := syscall.NetlinkRIB(unix.RTM_GETNEIGH, unix.AF_UNSPEC) // an error leaves it empty
	entries, _ := syscall.ParseNetlinkMessage(table)
	return slices.ContainsFunc(entries, func(m syscall.NetlinkMessage) bool {
		return m.Header.Type == unix.RTM_NEWNEIGH && len(m.Data) >= unix.SizeofNdMsg &&
			(*unix.NdMsg)(unsafe.Pointer(&m.Data[0])).State == unix.NUD_INCOMPLETE
	})
}

// openSender returns a socket on s's port that takes none of its packets, because
// it is bound to a multicast group that nobody joins.
func (s *Socket) openSender() (int, error) {
	fd, err := s.newSocket()
	if err != nil {
		return -1, err
	}
	group := netip.AddrFrom4([4]byte{239, 192, rand.N[byte](255), rand.N[byte](255)})
	if !s.carries4() {
		group = netip.AddrFrom16([16]byte{0xff, 0x15, 14: rand.N[byte](255), 15: rand.N[byte](255)})
	}
	// Only this user's sockets could share the port in that moment.
	sharePort := func(on int) error {
		return errors.Join(unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, on), unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, on))
	}
	err = errors.Join(s.configure(fd), sharePort(1), s.bind(fd, netip.AddrPortFrom(group, s.addr.Port())), sharePort(0))
	if err == nil && namespaceCookie(fd) != namespaceCookie(s.fd) {
		err = errors.New("the socket is in another network namespace")
	}
	if err != nil {
		_ = unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

// namespaceCookie is zero before Linux 5.14.
func namespaceCookie(fd int) uint64 {
	cookie, _ := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	return cookie
}
