package remote

import (
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

const defaultPipePages = 16

func diesWithUs() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM} }

// resizePipe asks for a capacity, and returns one that the pipe does not exceed.
func resizePipe(pipe *os.File, bytes int) int {
	capacity := max(bytes, defaultPipePages*os.Getpagesize())
	if raw, err := pipe.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if granted, err := unix.FcntlInt(fd, unix.F_SETPIPE_SZ, bytes); err == nil {
				capacity = granted
			}
		})
	}
	return capacity
}
