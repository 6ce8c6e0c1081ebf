//go:build !xdpudt_portable

package loop

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// TimerGrain is the step of a loop's timer, and a timerfd has none.
	TimerGrain time.Duration = 0
	// lendable says that a caller may use the poller while the loop's goroutine waits on it.
	lendable = true
)

// poller has two epoll sets. One holds the links. The other is what a sleep waits
// for: the first set, a timer and an eventfd. So one call stops all links from
// waking a thread with every packet, which Go's own poller cannot do for a
// socket. The timer is the kernel's because Go's are too coarse for pacing.
type poller struct {
	links, sleep, timer int
	*waker
	// file is sleep as Go's poller knows it, so that a sleeping loop holds no thread.
	file    *os.File
	conn    syscall.RawConn
	harvest func(uintptr) bool

	// The rest belongs to the loop's owner.
	fds, ready []int32
	events     []unix.EpollEvent
	watching   bool
	detached   bool // the first link is not in its set
	timerAt    time.Duration
}

func newPoller() (*poller, error) {
	p := new(poller)
	var event int
	var errs [4]error
	p.links, errs[0] = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	p.sleep, errs[1] = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	p.timer, errs[2] = unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC|unix.TFD_NONBLOCK)
	event, errs[3] = unix.Eventfd(0, unix.EFD_CLOEXEC)
	p.waker = newWaker(event)
	err := errors.Join(errs[:]...)
	if err == nil {
		// The last two are edge-triggered, so that neither ever has to be read.
		err = errors.Join(
			unix.SetNonblock(p.sleep, true), // which makes NewFile watch it
			control(p.sleep, unix.EPOLL_CTL_ADD, p.links, unix.EPOLLONESHOT),
			control(p.sleep, unix.EPOLL_CTL_ADD, p.timer, unix.EPOLLIN|unix.EPOLLET),
			control(p.sleep, unix.EPOLL_CTL_ADD, event, unix.EPOLLIN|unix.EPOLLET))
	}
	p.file = os.NewFile(uintptr(p.sleep), "xdpudt loop")
	if err == nil {
		p.conn, err = p.file.SyscallConn()
		err = errors.Join(err, p.file.SetDeadline(time.Time{})) // which fails unless Go's poller took it
	}
	if err != nil {
		p.close()
		return nil, err
	}
	var events [3]unix.EpollEvent
	p.harvest = func(uintptr) bool { return len(collect(p.sleep, events[:])) > 0 }
	return p, nil
}

func (p *poller) close() {
	_ = p.file.Close()
	_ = unix.Close(p.links)
	_ = unix.Close(p.timer)
	p.waker.close()
}

func control(set, op, fd int, events uint32) error {
	return unix.EpollCtl(set, op, fd, &unix.EpollEvent{Events: events, Fd: int32(fd)})
}

// collect returns the events that a set has now.
func collect(set int, events []unix.EpollEvent) []unix.EpollEvent {
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(set), uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), 0, 0, 0)
	if errno != 0 {
		return nil
	}
	return events[:n]
}

func (p *poller) add(fd int32) error {
	p.attach()
	err := control(p.links, unix.EPOLL_CTL_ADD, int(fd), unix.EPOLLIN)
	if err == nil {
		p.fds = append(p.fds, fd)
		p.events = append(p.events, unix.EpollEvent{})
	}
	return err
}

func (p *poller) remove(fd int32) {
	_ = control(p.links, unix.EPOLL_CTL_DEL, int(fd), 0) // which fails only if it is not in the set
	p.detached = p.detached && fd != p.fds[0]
	p.fds = slices.DeleteFunc(p.fds, func(other int32) bool { return other == fd })
	p.events = p.events[:len(p.fds)]
}

// readable returns the links that may have packets. To read a lone one is quicker than to ask.
func (p *poller) readable() []int32 {
	if len(p.fds) <= 1 {
		return p.fds
	}
	p.ready = p.ready[:0]
	for _, e := range collect(p.links, p.events) {
		p.ready = append(p.ready, e.Fd)
	}
	return p.ready
}

// watch has the next wait end if a link is readable. It fails if the kernel is short of memory.
func (p *poller) watch() (ok bool) {
	p.watching = true
	p.attach()
	_ = control(p.sleep, unix.EPOLL_CTL_MOD, p.links, unix.EPOLLIN|unix.EPOLLONESHOT) // which allocates nothing
	return !p.detached
}

// unwatch undoes that. A lone link leaves its set, which costs the kernel two locks for each packet.
func (p *poller) unwatch() {
	switch {
	case !p.watching:
	case len(p.fds) == 1:
		p.detached = control(p.links, unix.EPOLL_CTL_DEL, int(p.fds[0]), 0) == nil || p.detached
	default:
		_ = control(p.sleep, unix.EPOLL_CTL_MOD, p.links, unix.EPOLLONESHOT)
	}
	p.watching = false
}

// attach puts a lone link back.
func (p *poller) attach() {
	if p.detached {
		p.detached = control(p.links, unix.EPOLL_CTL_ADD, int(p.fds[0]), unix.EPOLLIN) != nil
	}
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
	_ = unix.TimerfdSettime(p.timer, 0, &spec, nil) // which fails only for a bad argument
}

// wait sleeps until there is an event. A thread that the loop owns sleeps in the
// kernel, since parking it takes a second one.
func (p *poller) wait(ownThread bool) {
	if ownThread {
		var events [3]unix.EpollEvent
		_, _ = unix.EpollWait(p.sleep, events[:], -1) // an early return is harmless
	} else {
		_ = p.conn.Read(p.harvest)
	}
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
