package affinity

import (
	"errors"
	"fmt"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// Pin moves every thread of the process to one CPU, until restore is called.
func Pin(cpu int) (restore func(), err error) {
	var before, only unix.CPUSet
	if err := unix.SchedGetaffinity(0, &before); err != nil {
		return nil, fmt.Errorf("read the CPU affinity: %w", err)
	}
	if cpu >= 0 {
		only.Set(cpu)
	}
	if err := apply(&only); err != nil {
		return nil, fmt.Errorf("cannot run on CPU %d: %w (lscpu lists the CPUs)", cpu, err)
	}
	return func() { _ = apply(&before) }, nil // a CPU that has gone offline since is no failure
}

// apply repeats until it finds no new thread, since one that starts meanwhile
// inherits the old set.
func apply(set *unix.CPUSet) error {
	done := map[int]bool{}
	for found := true; found; {
		tasks, err := os.ReadDir("/proc/self/task")
		if err != nil {
			return err
		}
		found = false
		for _, task := range tasks {
			tid, err := strconv.Atoi(task.Name())
			if err != nil || done[tid] {
				continue
			}
			done[tid], found = true, true
			if err := unix.SchedSetaffinity(tid, set); err != nil && !errors.Is(err, unix.ESRCH) {
				return err
			}
		}
	}
	return nil
}
