// Package mono reads the clock that the links and the engine share.
package mono

import (
	"time"

	"golang.org/x/sys/unix"
)

var (
	base   = time.Now()
	origin = kernelNow() - time.Since(base)
)

// Now returns CLOCK_MONOTONIC, which is also the clock of bpf_ktime_get_ns.
// It makes no system call, and a step of the wall clock does not move it.
func Now() time.Duration { return origin + time.Since(base) }

func kernelNow() time.Duration {
	var ts unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts); err != nil {
		return time.Second // any positive origin serves where there is no XDP clock to match
	}
	return time.Duration(ts.Nano())
}
