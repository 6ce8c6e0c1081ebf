package loop

import (
	"encoding/binary"
	"os"
	"syscall"
)

// waker is the end of an eventfd or a pipe by which any goroutine ends a
// poller's wait. It is a File so that a late call cannot write to a descriptor
// whose number has been used again.
type waker struct {
	file *os.File
	conn syscall.RawConn
}

func newWaker(fd int) *waker {
	w := &waker{file: os.NewFile(uintptr(fd), "xdpudt waker")}
	w.conn, _ = w.file.SyscallConn() // which fails only if making fd did
	return w
}

// wakeWord adds one to an eventfd.
var wakeWord = binary.NativeEndian.AppendUint64(nil, 1)

// wake ends the current or the next wait.
func (w *waker) wake() {
	_ = w.conn.Control(func(fd uintptr) { _, _ = syscall.Write(int(fd), wakeWord) })
}

func (w *waker) close() { _ = w.file.Close() }
