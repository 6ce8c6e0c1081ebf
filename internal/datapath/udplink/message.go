package udplink

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// message has the layout of Linux's struct mmsghdr.
type message struct {
	unix.Msghdr
	bytes uint32 // written by a receive
}

func (m *message) point(name *rawAddr, data *unix.Iovec, control *controlBuffer) {
	m.Name = (*byte)(unsafe.Pointer(name))
	m.Iov = data
	m.SetIovlen(1)
	m.Control = &control.bytes()[0]
}

// isFinal tells a broken descriptor from trouble with one packet or route.
func isFinal(errno unix.Errno) bool {
	return errno == unix.EBADF || errno == unix.ENOTSOCK || errno == unix.EFAULT || errno == unix.ENOSYS
}
