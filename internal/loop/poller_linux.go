//go:build !xdpudt_portable

package loop

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// poller is an epoll set of the links, a fine timer and a wake-up event.
//
// The set is itself watched by Go's poller, so a sleeping loop holds no thread.
// Links are armed for one event at a time: a socket that Go watched directly
// would wake a thread for every packet, even while the loop is busy. The timer
// is the kernel's because Go's are too coarse for pacing.
type poller struct {
	epoll, timer, event int
	file                *os.File // owns epoll
	conn                syscall.RawConn
	timerAt             time.Duration // under the loop's lock

	events, polled [batchPackets]unix.EpollEvent // for wait and for poll
	count          int
	harvest        func(uintptr) bool
}

func newPoller() (_ *poller, err error) {
	p := &poller{timer: -1, event: -1}
	if p.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
		return nil, err
	}
	err = unix.SetNonblock(p.epoll, true) // which makes NewFile watch it
	p.file = os.NewFile(uintptr(p.epoll), "xdpudt loop")
	var errs [5]error
	p.conn, errs[0] = p.file.SyscallConn()
	p.timer, errs[1] = unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC|unix.TFD_NONBLOCK)
	p.event, errs[2] = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if errs[1] == nil && errs[2] == nil {
		// Edge-triggered, so that neither ever has to be read.
		errs[3] = p.control(unix.EPOLL_CTL_ADD, int32(p.timer), unix.EPOLLET)
		errs[4] = p.control(unix.EPOLL_CTL_ADD, int32(p.event), unix.EPOLLET)
	}
	if err = errors.Join(err, errors.Join(errs[:]...)); err != nil {
		p.close()
		return nil, err
	}
	p.harvest = func(uintptr) bool {
		p.count = p.collect(&p.events)
		return p.count > 0
	}
	return p, nil
}

func (p *poller) close() {
	_ = p.file.Close()
	_ = unix.Close(p.timer)
	_ = unix.Close(p.event)
}

func (p *poller) control(op int, fd int32, flags uint32) error {
	return unix.EpollCtl(p.epoll, op, int(fd), &unix.EpollEvent{Events: unix.EPOLLIN | flags, Fd: fd})
}

func (p *poller) add(fd int32) error { return p.control(unix.EPOLL_CTL_ADD, fd, unix.EPOLLONESHOT) }
func (p *poller) arm(fd int32) error { return p.control(unix.EPOLL_CTL_MOD, fd, unix.EPOLLONESHOT) }
func (p *poller) remove(fd int32)    { _ = p.control(unix.EPOLL_CTL_DEL, fd, 0) }

// wake ends the current or the next wait.
func (p *poller) wake() {
	one := uint64(1)
	_, _, _ = unix.RawSyscall(unix.SYS_WRITE, uintptr(p.event), uintptr(unsafe.Pointer(&one)), 8)
}

// wakeBy ends a wait at the given time, or before if the timer is set for
// earlier. The timer is relative, so it cannot fire before timerAt on our clock
// however that is offset from the kernel's, and a later timerAt is still pending.
func (p *poller) wakeBy(now, at time.Duration) {
	if at == never || p.timerAt > now && p.timerAt <= at {
		return
	}
	p.timerAt = at
	spec := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(max(at-now, 1)))}
	_ = unix.TimerfdSettime(p.timer, 0, &spec, nil)
}

func (p *poller) collect(events *[batchPackets]unix.EpollEvent) int {
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(p.epoll),
		uintptr(unsafe.Pointer(events)), batchPackets, 0, 0, 0)
	if errno != 0 {
		return 0
	}
	return int(n)
}

// poll appends the links that are readable now, under the loop's lock.
func (p *poller) poll(ready []int32) []int32 {
	events := p.polled[:p.collect(&p.polled)]
	return appendFDs(ready, events)
}

// wait sleeps until there is an event, and appends its descriptors. A thread
// that the loop owns sleeps in the kernel, since parking it takes a second one.
func (p *poller) wait(ready []int32, ownThread bool) []int32 {
	if ownThread {
		p.count, _ = unix.EpollWait(p.epoll, p.events[:], -1)
	} else if p.conn.Read(p.harvest) != nil {
		p.count = 0
	}
	return appendFDs(ready, p.events[:max(p.count, 0)])
}

func appendFDs(fds []int32, events []unix.EpollEvent) []int32 {
	for _, e := range events {
		fds = append(fds, e.Fd)
	}
	return fds
}

func pin(cpu int) error {
	var set unix.CPUSet
	if cpu >= 0 {
		set.Set(cpu)
	}
	if err := unix.SchedSetaffinity(0, &set); err != nil {
		return fmt.Errorf("pin a loop to CPU %d: %w (choose a CPU that this process may use)", cpu, err)
	}
	return nil
}
