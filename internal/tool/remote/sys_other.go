//go:build !linux

package remote

import (
	"os"
	"syscall"
)

// Here ssh learns of our death from the end of its input.
func diesWithUs() *syscall.SysProcAttr { return nil }

// resizePipe returns the most that a pipe holds on macOS and the BSDs.
func resizePipe(*os.File, int) int { return 64 << 10 }
