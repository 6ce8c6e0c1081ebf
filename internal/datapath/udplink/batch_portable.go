//go:build !linux || xdpudt_portable

package udplink

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

func enableOffloads(int) (segmenting bool) { return false }

// sendMessages returns how many messages left, or the error of the first.
func (s *Socket) sendMessages(m []message) (int, unix.Errno) {
	return s.each(unix.SYS_SENDMSG, int(s.sendFD.Load()), m)
}

// receiveMessages returns how many messages came, or the error of the first.
func (s *Socket) receiveMessages(m []message) (int, unix.Errno) {
	return s.each(unix.SYS_RECVMSG, s.fd, m)
}

func (s *Socket) each(call uintptr, fd int, m []message) (int, unix.Errno) {
	for i := range m {
		size, _, errno := unix.Syscall(call, uintptr(fd), uintptr(unsafe.Pointer(&m[i].Msghdr)), 0)
		if errno != 0 && i == 0 {
			return 0, errno
		}
		if errno != 0 {
			s.drainErrors() // the caller will not hear of this one
			return i, 0
		}
		m[i].bytes = uint32(size)
	}
	return len(m), 0
}
