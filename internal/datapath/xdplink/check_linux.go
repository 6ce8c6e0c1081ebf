package xdplink

import (
	"errors"
	"fmt"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/afxdp"
	"github.com/xdpudt/xdpudt/bpf"
)

// Check returns the error that Open would, in mode Auto, by going through the
// same steps. It leaves out those that disturb an interface, attaching and
// zero-copy, whose failure only makes Open choose a slower mode.
func Check(name string) error {
	d := &Device{rehearsal: true}
	return errors.Join(d.open(name, Options{}), d.Close())
}

// ProbeKernel needs the capabilities that Open does. It binds and attaches nothing.
func ProbeKernel() Kernel {
	least, _ := iface{queues: 1}.size(afxdp.Config{Mode: afxdp.Copy}, 0)
	k := Kernel{SocketErr: checkSocket(), LoadErr: tryLoad(), MultiBuffer: hasMultiBuffer(), LeastLockedBytes: uint64(least.MemoryBytes())}
	// The answer should hold for a service too, when it is root who asks.
	answer := make(chan bool)
	go func() {
		runtime.LockOSThread() // capabilities are the thread's, which ends with this goroutine
		answer <- renounce(unix.CAP_PERFMON, unix.CAP_SYS_ADMIN) == nil && NeedsPerfmon(tryLoad())
	}()
	k.NeedsPerfmon = <-answer
	return k
}

func tryLoad() error {
	program, err := loadProgram(bpf.Options{Queues: 1, PassUnfinished: true})
	if err != nil {
		return err
	}
	return program.Close()
}

// loadProgram lifts the limit on locked memory, as far as it may, for a kernel
// that refuses. Before Linux 5.11 programs count against it, even root's.
func loadProgram(variant bpf.Options) (*bpf.Program, error) {
	program, err := bpf.Load(variant)
	var old unix.Rlimit
	if !errors.Is(err, unix.EPERM) || unix.Getrlimit(unix.RLIMIT_MEMLOCK, &old) != nil {
		return program, err
	}
	if unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{Cur: unix.RLIM_INFINITY, Max: unix.RLIM_INFINITY}) != nil {
		_ = unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{Cur: old.Max, Max: old.Max}) // loading tells whether it helped
	}
	if program, err = bpf.Load(variant); err != nil {
		_ = unix.Setrlimit(unix.RLIMIT_MEMLOCK, &old) // lowering is always allowed
	}
	return program, err
}

func newSocket() (int, error) { return unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0) }

// checkSocket also finds a kernel too old to attach a program by a link, without
// attaching one: the same release made a socket's statistics as long as they are.
func checkSocket() error {
	fd, err := newSocket()
	if err != nil {
		return fmt.Errorf("open AF_XDP socket: %w", err)
	}
	defer unix.Close(fd)
	var stats unix.XDPStatistics
	size := uint32(unsafe.Sizeof(stats))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_XDP, unix.XDP_STATISTICS,
		uintptr(unsafe.Pointer(&stats)), uintptr(unsafe.Pointer(&size)), 0)
	if errno == 0 && size < uint32(unsafe.Sizeof(stats)) {
		return errOldKernel
	}
	return nil
}

// hasMultiBuffer binds to no interface. The kernel looks at the flags first.
func hasMultiBuffer() bool {
	fd, err := newSocket()
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	return !errors.Is(unix.Bind(fd, &unix.SockaddrXDP{Flags: unix.XDP_USE_SG}), unix.EINVAL)
}
