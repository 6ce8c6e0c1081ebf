//go:build !linux

package remote

import (
	"os"
	"syscall"
)

// Here ssh learns of our death from the end of its input.
func diesWithUs() *syscall.SysProcAttr { return nil }

func widen(*os.File) {}
