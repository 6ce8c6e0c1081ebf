//go:build !xdpudt_portable

package loop

import (
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// epollSet is itself watched by Go's poller, so whoever waits for it holds no thread.
type epollSet struct {
	fd   int
	file *os.File // owns fd
	conn syscall.RawConn
}

func newEpollSet() (s epollSet, err error) {
	if s.fd, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
		return s, err
	}
	err = unix.SetNonblock(s.fd, true) // which makes NewFile watch it
	s.file = os.NewFile(uintptr(s.fd), "xdpudt loop")
	if err == nil {
		s.conn, err = s.file.SyscallConn()
	}
	if err != nil {
		s.close()
	}
	return s, err
}

func (s *epollSet) close() { _ = s.file.Close() }

func (s *epollSet) control(op int, fd int32, events uint32) error {
	return unix.EpollCtl(s.fd, op, int(fd), &unix.EpollEvent{Events: events, Fd: fd})
}

// lookout is where an Attendant waits. Its events are never collected: each
// arrival passes through to Go's poller, and the attendant reads the link.
type lookout struct{ epollSet }

// newLookout returns nil if there is none to be had.
func newLookout() *lookout {
	set, err := newEpollSet()
	if err != nil {
		return nil
	}
	return &lookout{set}
}

func (k *lookout) add(fd int32) error { return k.control(unix.EPOLL_CTL_ADD, fd, unix.EPOLLIN) }
func (k *lookout) remove(fd int32)    { _ = k.control(unix.EPOLL_CTL_DEL, fd, 0) }

// wait calls done at once and after each arrival, until it reports true or
// the lookout is interrupted or closed.
func (k *lookout) wait(done func(uintptr) bool) { _ = k.conn.Read(done) }

// interrupt ends every wait until resume.
func (k *lookout) interrupt() { _ = k.file.SetReadDeadline(time.Unix(1, 0)) }
func (k *lookout) resume()    { _ = k.file.SetReadDeadline(time.Time{}) }
