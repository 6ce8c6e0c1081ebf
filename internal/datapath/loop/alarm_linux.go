//go:build !xdpudt_portable

package loop

import (
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// alarm sleeps for napTime, which is too short for Go's timers.
type alarm struct {
	file *os.File
	conn syscall.RawConn
	set  bool // under the file's read lock
	wait func(fd uintptr) (over bool)
}

// newAlarm returns nil if there is none to be had.
func newAlarm() *alarm {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC|unix.TFD_NONBLOCK)
	if err != nil {
		return nil
	}
	a := &alarm{file: os.NewFile(uintptr(fd), "xdpudt alarm")}
	if a.conn, err = a.file.SyscallConn(); err != nil {
		a.close()
		return nil
	}
	a.wait = func(fd uintptr) bool {
		spec := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(napTime))}
		a.set = !a.set && unix.TimerfdSettime(int(fd), 0, &spec, nil) == nil
		return !a.set
	}
	return a
}

func (a *alarm) close() { _ = a.file.Close() }

// nap may end early.
func (a *alarm) nap() { _ = a.conn.Read(a.wait) }
