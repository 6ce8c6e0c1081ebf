//go:build !xdpudt_portable

package udplink

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// enableOffloads turns GRO on and reports whether the kernel knows GSO. One
// that does not would ignore the request and send a single huge datagram.
func enableOffloads(fd int) (segmenting bool) {
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_UDP, udpGRO, 1) // datagrams come singly without it
	_, err := unix.GetsockoptInt(fd, unix.IPPROTO_UDP, udpSegment)
	return err == nil
}

// sendMessages returns how many messages left, or the error of the first.
func (s *Socket) sendMessages(m []message) (int, unix.Errno) {
	return mmsg(unix.SYS_SENDMMSG, int(s.sendFD.Load()), m)
}

// receiveMessages returns how many messages came, or the error of the first.
func (s *Socket) receiveMessages(m []message) (int, unix.Errno) {
	return mmsg(unix.SYS_RECVMMSG, s.fd, m)
}

// mmsg never blocks, so the scheduler is not told: it would hand the processor
// to another thread during every large batch.
func mmsg(call uintptr, fd int, m []message) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(call, uintptr(fd), uintptr(unsafe.Pointer(&m[0])), uintptr(len(m)), 0, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}
