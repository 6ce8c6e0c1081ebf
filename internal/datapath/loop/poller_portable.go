//go:build !linux || xdpudt_portable

package loop

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

const (
	// TimerGrain is the step of a loop's timer: poll(2) counts whole milliseconds.
	TimerGrain = time.Millisecond
	// lendable is false, since a wait in progress would not see a caller's changes.
	lendable = false
)

// poller waits with poll(2). Its methods are those of Linux's, which describes them.
type poller struct {
	*waker
	fds      []unix.PollFd // the pipe, and then the links
	ready    []int32
	watching bool
	timerAt  time.Duration
}

func newPoller() (*poller, error) {
	var pipe [2]int
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	if err := unix.Pipe(pipe[:]); err != nil {
		return nil, err
	}
	unix.CloseOnExec(pipe[0])
	unix.CloseOnExec(pipe[1])
	p := &poller{waker: newWaker(pipe[1]), timerAt: never}
	if err := errors.Join(p.add(int32(pipe[0])), unix.SetNonblock(pipe[0], true), unix.SetNonblock(pipe[1], true)); err != nil {
		p.close()
		return nil, err
	}
	return p, nil
}

func (p *poller) close() {
	p.waker.close()
	_ = unix.Close(int(p.fds[0].Fd))
}

func (p *poller) add(fd int32) error {
	p.fds = append(p.fds, unix.PollFd{Fd: fd, Events: unix.POLLIN})
	return nil
}

func (p *poller) remove(fd int32) {
	p.fds = slices.DeleteFunc(p.fds, func(other unix.PollFd) bool { return other.Fd == fd })
}

func (p *poller) readable() []int32 {
	p.ready = p.ready[:0]
	links := p.fds[1:]
	if n, _ := unix.Poll(links, 0); n <= 0 {
		return nil
	}
	for _, fd := range links {
		if fd.Revents != 0 {
			p.ready = append(p.ready, fd.Fd)
		}
	}
	return p.ready
}

func (p *poller) watch() bool {
	p.watching = true
	return true
}

func (p *poller) unwatch()                   { p.watching = false }
func (p *poller) wakeBy(_, at time.Duration) { p.timerAt = at }

func (p *poller) wait(bool) {
	millis, fds := -1, p.fds
	if p.timerAt != never {
		millis = int(max(0, p.timerAt-mono.Now()+time.Millisecond-1) / time.Millisecond)
	}
	if !p.watching {
		fds = fds[:1]
	}
	_, _ = unix.Poll(fds, millis) // an early return is harmless
	var drain [64]byte
	_, _ = unix.Read(int(p.fds[0].Fd), drain[:])
}

func pin(cpu int) error {
	return fmt.Errorf("pin a loop to CPU %d: %w on this system (leave Tuning.CPUs empty)", cpu, errors.ErrUnsupported)
}
