//go:build !linux || xdpudt_portable

package test

import "testing"

// allowedCPUs is empty where loops cannot be pinned.
func allowedCPUs(*testing.T) []int { return nil }
