// Package mono reads the clock that the links and the engine share.
package mono

import (
	"math"
	"time"

	"golang.org/x/sys/unix"
)

var (
	base   = time.Now()
	origin = calibrate()
)

// Now returns CLOCK_MONOTONIC, which is also the clock of bpf_ktime_get_ns.
// It makes no system call, and a step of the wall clock does not move it.
func Now() time.Duration { return origin + time.Since(base) }

// calibrate reads the kernel's clock between two readings of Go's, and trusts
// the closest pair, since the thread can be preempted between any two.
func calibrate() time.Duration {
	best, closest := time.Second, time.Duration(math.MaxInt64)
	for range 16 {
		var ts unix.Timespec
		before := time.Since(base)
		err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts)
		if gap := time.Since(base) - before; err == nil && gap < closest {
			best, closest = time.Duration(ts.Nano())-before-gap/2, gap
		}
	}
	return best
}
