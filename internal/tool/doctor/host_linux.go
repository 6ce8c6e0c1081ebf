package doctor

import (
	"os"
	"runtime"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/datapath/xdplink"
)

func readHost() host {
	h := host{linux: true, cpus: runtime.NumCPU(), program: os.Args[0], rmemMax: coreSysctl("rmem_max"), wmemMax: coreSysctl("wmem_max")}
	if path, err := os.Executable(); err == nil {
		h.program = path
	}
	var system unix.Utsname
	if unix.Uname(&system) == nil {
		h.release = unix.ByteSliceToString(system.Release[:])
	}
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit) == nil {
		h.lockedBytes = limit.Cur
	}
	h.btf = unix.Access("/sys/kernel/btf/vmlinux", unix.F_OK) == nil
	h.netAdmin, h.ipcLock = xdplink.Holds(unix.CAP_NET_ADMIN), xdplink.Holds(unix.CAP_IPC_LOCK)
	if h.missing = xdplink.MissingCapabilities(); len(h.missing) == 0 {
		h.probed = xdplink.ProbeKernel()
	}
	return h
}

func coreSysctl(name string) int64 {
	text, _ := os.ReadFile("/proc/sys/net/core/" + name) // zero stands for unknown
	value, _ := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64)
	return value
}
