package remote

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/term"
)

// stdio is one of our standard descriptors. An os.File will not do: ssh shares
// them, and makes them non-blocking at a time of its own choosing.
type stdio struct {
	fd       int
	terminal bool
	// err is that of the first write that failed for another reason than a closed pipe.
	err error
}

func newStdio(fd int) *stdio { return &stdio{fd: fd, terminal: term.IsTerminal(fd)} }

// failure returns what kept output from being written, other than a closed pipe.
func (s *stdio) failure() error {
	if s.err != nil {
		return fmt.Errorf("write %s: %w", os.Stdout.Name(), s.err)
	}
	return nil
}

// Stderr is standard error for use while ssh runs.
func Stderr() io.Writer { return &stdio{fd: unix.Stderr} }

// ready reports whether the event, or an error, came in time. A negative timeout is none.
func (s *stdio) ready(event int16, timeout time.Duration) bool {
	for {
		if n, err := unix.Poll([]unix.PollFd{{Fd: int32(s.fd), Events: event}}, int(timeout.Milliseconds())); !errors.Is(err, unix.EINTR) {
			return n != 0
		}
	}
}

func (s *stdio) await(event int16) { s.ready(event, -time.Millisecond) }

func (s *stdio) Read(p []byte) (int, error) {
	// To read a terminal stops a background job, so wait until something is typed.
	for wait := s.terminal; ; wait = true {
		if wait {
			s.await(unix.POLLIN)
		}
		switch n, err := unix.Read(s.fd, p); {
		case errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR):
		case err != nil:
			return 0, err
		case n == 0:
			return 0, io.EOF
		default:
			return n, nil
		}
	}
}

func (s *stdio) Write(p []byte) (done int, _ error) {
	for done < len(p) {
		switch n, err := unix.Write(s.fd, p[done:]); {
		case errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR):
			s.await(unix.POLLOUT)
		case err != nil:
			if !errors.Is(err, unix.EPIPE) && !errors.Is(err, unix.ECONNRESET) {
				s.err = err
			}
			return done, err
		default:
			done += n
		}
	}
	return done, nil
}

// Close puts the null device in its place, so that no other file takes the
// number. Standard error stays, for our own messages.
func (s *stdio) Close() error {
	if s.fd == unix.Stderr {
		return nil
	}
	null, err := unix.Open(os.DevNull, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(null)
	return unix.Dup2(null, s.fd)
}
