//go:build !xdpudt_portable

package loop

import (
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// alarm is time.Sleep for less than a millisecond, for one goroutine at a time.
type alarm struct {
	file *os.File
	conn syscall.RawConn
	spec unix.ItimerSpec // zero once set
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
		spec := a.spec
		a.spec = unix.ItimerSpec{}
		return spec == unix.ItimerSpec{} || unix.TimerfdSettime(int(fd), 0, &spec, nil) != nil
	}
	return a
}

func (a *alarm) close() { _ = a.file.Close() }

// sleep may end early.
func (a *alarm) sleep(d time.Duration) {
	a.spec.Value = unix.NsecToTimespec(int64(d))
	_ = a.conn.Read(a.wait)
}
