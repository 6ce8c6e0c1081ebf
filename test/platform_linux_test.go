//go:build !xdpudt_portable

package test

import (
	"testing"

	"golang.org/x/sys/unix"
)

func allowedCPUs(t *testing.T) (cpus []int) {
	var set unix.CPUSet
	check(t, unix.SchedGetaffinity(0, &set))
	for cpu := 0; len(cpus) < set.Count(); cpu++ {
		if set.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}
