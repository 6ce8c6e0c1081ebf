//go:build !linux || xdpudt_portable

package xdpudt_test

import (
	"testing"

	"github.com/xdpudt/xdpudt"
)

// allowedCPUs is empty where loops cannot be pinned.
func allowedCPUs(*testing.T) []int { return nil }

const socketStamps = xdpudt.StampUser
