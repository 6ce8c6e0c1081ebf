//go:build !linux || xdpudt_portable

package loop

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

// TimerGrain is the step of a loop's timer: poll(2) counts whole milliseconds.
const TimerGrain = time.Millisecond

// poller waits with poll(2).
type poller struct {
	pipe    [2]int
	timerAt atomic.Int64 // zero if not set

	mu    sync.Mutex
	armed map[int32]struct{}

	asleep           sync.Mutex // held for a wait
	waiting, polling []unix.PollFd
}

func newPoller() (*poller, error) {
	p := &poller{armed: map[int32]struct{}{}}
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	if err := unix.Pipe(p.pipe[:]); err != nil {
		return nil, err
	}
	for _, fd := range p.pipe {
		unix.CloseOnExec(fd)
		if err := unix.SetNonblock(fd, true); err != nil {
			p.close()
			return nil, err
		}
	}
	return p, nil
}

func (p *poller) close() {
	_ = unix.Close(p.pipe[0])
	_ = unix.Close(p.pipe[1])
}

func (p *poller) add(fd int32) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.armed[fd] = struct{}{}
	p.wake() // so that a wait in progress starts again with it
	return nil
}

func (p *poller) unmute(fd int32) error { return p.add(fd) }

func (p *poller) mute(fd int32) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.armed, fd)
}

// remove outlasts a wait in progress, which would keep a closed socket's port bound.
// No other can start, since the caller holds the loop's lock.
func (p *poller) remove(fd int32) {
	p.mute(fd)
	p.wake()
	p.asleep.Lock()
	defer p.asleep.Unlock()
}

func (p *poller) wake() { _, _ = unix.Write(p.pipe[1], []byte{0}) }

func (p *poller) wakeBy(now, at time.Duration) {
	if set := time.Duration(p.timerAt.Load()); at == never || set > now && set <= at {
		return
	}
	p.wakeAt(now, at)
}

func (p *poller) wakeAt(_, at time.Duration) {
	p.timerAt.Store(int64(max(at, 1)))
	p.wake() // so that a wait in progress starts again with the new time
}

func (p *poller) poll(ready []int32) []int32 { return p.collect(ready, &p.polling, -1, 0) }

func (p *poller) wait(ready []int32, _ bool) []int32 {
	millis := -1
	if at := time.Duration(p.timerAt.Load()); at != 0 {
		millis = int(max(0, at-mono.Now()+time.Millisecond-1) / time.Millisecond)
	}
	p.asleep.Lock()
	ready = p.collect(ready, &p.waiting, int32(p.pipe[0]), millis)
	p.asleep.Unlock()
	if at := p.timerAt.Load(); time.Duration(at) <= mono.Now() {
		p.timerAt.CompareAndSwap(at, 0)
	}
	var drain [64]byte
	_, _ = unix.Read(p.pipe[0], drain[:])
	return ready
}

// collect polls the armed links and extra, which poll(2) ignores if negative.
func (p *poller) collect(ready []int32, scratch *[]unix.PollFd, extra int32, millis int) []int32 {
	fds := append((*scratch)[:0], unix.PollFd{Fd: extra, Events: unix.POLLIN})
	p.mu.Lock()
	for fd := range p.armed {
		fds = append(fds, unix.PollFd{Fd: fd, Events: unix.POLLIN})
	}
	p.mu.Unlock()
	*scratch = fds
	if n, _ := unix.Poll(fds, millis); n <= 0 {
		return ready
	}
	for _, fd := range fds[1:] {
		if fd.Revents != 0 {
			ready = append(ready, fd.Fd)
		}
	}
	return ready
}

func pin(cpu int) error {
	return fmt.Errorf("pin a loop to CPU %d: %w on this system (leave Tuning.CPUs empty)", cpu, errors.ErrUnsupported)
}
