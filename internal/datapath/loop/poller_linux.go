//go:build !xdpudt_portable

package loop

import (
	"errors"
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// TimerGrain is the step of a loop's timer, and a timerfd has none.
const TimerGrain time.Duration = 0

// poller is an epoll set of the links, a fine timer and a wake-up event.
//
// A busy link is muted or taken out, since it would wake a thread for every
// packet. Go's own poller cannot do that with a socket that it watches. The timer
// is the kernel's because Go's are too coarse for pacing.
type poller struct {
	set          epollSet
	timer, event int
	timerAt      time.Duration // under the loop's lock

	events, polled [batchPackets]unix.EpollEvent // for wait and for poll
	count          int
	harvest        func(uintptr) bool
}

func newPoller() (_ *poller, err error) {
	p := &poller{timer: -1, event: -1}
	if p.set, err = newEpollSet(); err != nil {
		return nil, err
	}
	var errs [4]error
	p.timer, errs[0] = unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC|unix.TFD_NONBLOCK)
	p.event, errs[1] = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if errs[0] == nil && errs[1] == nil {
		// Edge-triggered, so that neither ever has to be read.
		errs[2] = p.set.control(unix.EPOLL_CTL_ADD, int32(p.timer), unix.EPOLLIN|unix.EPOLLET)
		errs[3] = p.set.control(unix.EPOLL_CTL_ADD, int32(p.event), unix.EPOLLIN|unix.EPOLLET)
	}
	if err = errors.Join(errs[:]...); err != nil {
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
	p.set.close()
	_ = unix.Close(p.timer)
	_ = unix.Close(p.event)
}

const eachArrival = unix.EPOLLIN | unix.EPOLLET

func (p *poller) add(fd int32) error { return p.set.control(unix.EPOLL_CTL_ADD, fd, eachArrival) }

func (p *poller) unmute(fd int32) error { return p.set.control(unix.EPOLL_CTL_MOD, fd, eachArrival) }

func (p *poller) mute(fd int32)   { _ = p.set.control(unix.EPOLL_CTL_MOD, fd, unix.EPOLLONESHOT) }
func (p *poller) remove(fd int32) { _ = p.set.control(unix.EPOLL_CTL_DEL, fd, 0) }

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
	p.wakeAt(now, at)
}

// wakeAt sets the timer, also for later than it was.
func (p *poller) wakeAt(now, at time.Duration) {
	p.timerAt = at
	spec := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(max(at-now, 1)))}
	_ = unix.TimerfdSettime(p.timer, 0, &spec, nil)
}

func (p *poller) collect(events *[batchPackets]unix.EpollEvent) int {
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(p.set.fd),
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
		p.count, _ = unix.EpollWait(p.set.fd, p.events[:], -1)
	} else if p.set.conn.Read(p.harvest) != nil {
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
