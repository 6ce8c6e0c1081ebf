//go:build !linux || xdpudt_portable

package loop

import "errors"

// lookout needs epoll. Without one, readers leave the waiting to the loop.
type lookout struct{}

func newLookout() *lookout { return nil }

func (*lookout) add(int32) error         { return errors.ErrUnsupported }
func (*lookout) remove(int32)            {}
func (*lookout) wait(func(uintptr) bool) {}
func (*lookout) interrupt()              {}
func (*lookout) resume()                 {}
func (*lookout) close()                  {}

// alarm needs a finer timer than this system's poller has.
type alarm struct{}

func newAlarm() *alarm { return nil }
func (*alarm) close()  {}
func (*alarm) nap()    {}
