//go:build !linux

package affinity

import "errors"

// Pin fails, since only Linux lets a process choose its CPU.
func Pin(int) (restore func(), err error) { return nil, errors.New("choosing a CPU needs Linux") }
