package remote

import (
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

func diesWithUs() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM} }

// widen lets a pipe hold a whole frame, which saves three in four wake-ups.
func widen(pipe *os.File) {
	if raw, err := pipe.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _, _ = unix.FcntlInt(fd, unix.F_SETPIPE_SZ, 256<<10) }) // a narrow one works too
	}
}
