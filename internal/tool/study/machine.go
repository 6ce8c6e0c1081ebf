package study

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/xdpudt/xdpudt/internal/tool/study/samples"
	"github.com/xdpudt/xdpudt/internal/tool/version"
)

// tick is the unit of /proc/stat on every architecture that Go runs on.
const tick = 10 * time.Millisecond

// describeMachine fills in what it can find out.
func describeMachine(h *samples.Header) {
	h.Started = time.Now().UTC().Format(time.RFC3339)
	h.Host, _ = os.Hostname()
	release, _ := os.ReadFile("/proc/sys/kernel/osrelease")
	h.Kernel = fmt.Sprintf("%s/%s %s", runtime.GOOS, runtime.GOARCH, strings.TrimSpace(string(release)))
	h.CPU = fmt.Sprint(runtime.NumCPU(), " cores")
	info, _ := os.ReadFile("/proc/cpuinfo")
	for line := range strings.Lines(string(info)) {
		if key, model, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == "model name" {
			h.CPU = strings.TrimSpace(model) + ", " + h.CPU
			break
		}
	}
	h.Version = version.String()
}

// watchCPU returns a function that gives the host's load since now, in
// thousandths of a core. Interrupts are charged to no process, so only the
// host's total shows what coalescing saves.
func watchCPU() func() samples.Number {
	start := time.Now()
	before, ok := busyTime()
	return func() samples.Number {
		after, stillOK := busyTime()
		return samples.Number{Value: int64(1000 * max(after-before, 0) / time.Since(start)), Valid: ok && stillOK}
	}
}

func busyTime() (busy time.Duration, ok bool) {
	const user, nice, system, irq, softirq = 1, 2, 3, 6, 7
	stat, _ := os.ReadFile("/proc/stat")
	line, _, _ := strings.Cut(string(stat), "\n")
	fields := strings.Fields(line)
	if len(fields) <= softirq {
		return 0, false
	}
	for _, i := range []int{user, nice, system, irq, softirq} {
		ticks, err := strconv.ParseInt(fields[i], 10, 64)
		if err != nil {
			return 0, false
		}
		busy += time.Duration(ticks) * tick
	}
	return busy, true
}
