package bench

import (
	"runtime"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

type cpuTime struct {
	User   time.Duration `json:"user_ns"`
	System time.Duration `json:"system_ns"`
}

func (c cpuTime) sub(earlier cpuTime) cpuTime {
	return cpuTime{c.User - earlier.User, c.System - earlier.System}
}

func processCPU() cpuTime {
	var use unix.Rusage
	_ = unix.Getrusage(unix.RUSAGE_SELF, &use) // it fails only on bad arguments
	return cpuTime{time.Duration(use.Utime.Nano()), time.Duration(use.Stime.Nano())}
}

// systemInfo is what uname -a prints.
func systemInfo() string {
	var u unix.Utsname
	if unix.Uname(&u) != nil {
		return runtime.GOOS
	}
	var words []string
	for _, field := range [][]byte{u.Sysname[:], u.Nodename[:], u.Release[:], u.Version[:], u.Machine[:]} {
		words = append(words, unix.ByteSliceToString(field))
	}
	return strings.Join(words, " ")
}
