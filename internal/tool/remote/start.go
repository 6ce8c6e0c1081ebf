package remote

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/xdpudt/xdpudt/internal/tool/printable"
)

const (
	// defaultStartTimeout passes before a silent session gets the user's input.
	defaultStartTimeout = 4 * time.Second
	// maxStartTime is the default where that is no way out. It also bounds how
	// long a session's text is taken for a login script's.
	maxStartTime = 20 * time.Second

	// The exit statuses of a POSIX shell that cannot run a program.
	statusNotExecutable = 126
	statusNotFound      = 127
)

var errForcedCommand = errors.New("the key has a forced command")

// startup is a login until the remote end's hello. sshd may have run something
// else in its place, such as a forced command, so nothing of ours is sent.
type startup struct {
	Target
	login *login
	// output is closed at the hello, or at the end of ssh's standard output.
	output <-chan []byte
	// greeted is fixed once output is closed.
	greeted bool
	// text is the output that has been taken and not shown.
	text []byte
}

func (t Target) start(ctx context.Context, service Service) (*startup, error) {
	l, err := t.login(ctx, service)
	if err != nil {
		return nil, err
	}
	output := make(chan []byte)
	s := &startup{Target: t, login: l, output: output}
	go s.scan(ctx, output)
	return s, nil
}

// scan relies on the server to send nothing more until it has our hello.
func (s *startup) scan(ctx context.Context, output chan<- []byte) {
	defer close(output)
	var tail []byte // in which a hello may have begun
	buffer := make([]byte, bulkPipeBytes)
	for scanned := 0; !s.greeted; {
		n, err := s.login.in.Read(buffer)
		if err != nil {
			return
		}
		if scanned <= maxScriptTextBytes {
			scanned += n
			window := slices.Concat(tail, buffer[:n])
			if h, at, found := findHello(window); found {
				s.login.server, s.greeted = h, true
				n = max(at-len(tail), 0)
			}
			tail = window[max(len(window)-len(helloMark)-maxHelloBytes, 0):]
		}
		select {
		case output <- bytes.Clone(buffer[:n]):
		case <-ctx.Done():
			return
		}
	}
}

type startEvent int

const (
	gotHello  startEvent = iota
	gotOutput            // text has grown
	sshExited            // and all its output has been taken
	timedOut
)

// next waits for an event. A command may close its output and still read its input.
func (s *startup) next(ctx context.Context, timeout <-chan time.Time) (startEvent, error) {
	for {
		var exited <-chan struct{}
		if s.output == nil {
			exited = s.login.exited
		}
		select {
		case data, open := <-s.output:
			if open {
				s.text = append(s.text, data...)
				return gotOutput, nil
			}
			s.output = nil
			if s.greeted {
				return gotHello, nil
			}
		case <-exited:
			return sshExited, nil
		case <-timeout:
			return timedOut, nil
		case <-ctx.Done():
			return 0, context.Cause(ctx)
		}
	}
}

// await returns gotOutput only for more text than login scripts may print.
// Time counts from authentication.
func (s *startup) await(ctx context.Context, defaultTimeout time.Duration) (startEvent, error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	timeout := make(chan time.Time, 1)
	go func() {
		select {
		case <-s.login.authenticated:
			if sleep(ctx, cmp.Or(s.StartTimeout, defaultTimeout)) {
				timeout <- time.Now()
			}
		case <-ctx.Done():
		}
	}()
	for {
		event, err := s.next(ctx, timeout)
		if err != nil || event != gotOutput || len(s.text) > maxScriptTextBytes {
			return event, err
		}
	}
}

// require waits for the hello, and otherwise says why it did not come.
func (s *startup) require(ctx context.Context) error {
	switch event, err := s.await(ctx, maxStartTime); {
	case err != nil || event == gotHello:
		return err
	case event == sshExited:
		return s.explainExit()
	case event == gotOutput:
		return fmt.Errorf("xdpudt did not start on %s: %w", s.Line.Host, errTooMuchText)
	default:
		return fmt.Errorf("xdpudt did not start on %s within %v: the login has a forced command, or needs a longer --start-timeout",
			s.Line.Host, cmp.Or(s.StartTimeout, maxStartTime))
	}
}

func (s *startup) stoppedForForcedCommand() bool { return s.login.log != nil && s.login.log.stopped }

// explainExit says why ssh ended before the remote end's hello.
func (s *startup) explainExit() error {
	cause := "is missing there, or too old to have `xdpudt ssh`, or this login may run only certain commands"
	status := s.login.status()
	switch {
	case s.stoppedForForcedCommand():
		return fmt.Errorf("on %s: %w", s.Line.Host, errForcedCommand)
	case status == sshFailure:
		return ErrSSH
	case status == statusNotExecutable:
		cause = "cannot be run there"
	case status == statusNotFound:
		cause = "was not found there"
	}
	if last := strings.TrimSpace(string(s.text)); last != "" && status != statusNotFound {
		cause += fmt.Sprintf(" (the last output was %.200q)", last[strings.LastIndexByte(last, '\n')+1:])
	}
	return fmt.Errorf("%s: %s %s. Install this release of xdpudt on that host, or name it with --remote-path", s.Line.Host, s.Path, cause)
}

// remoteError attributes text from the server's hello.
func (t Target) remoteError(text string) error {
	return fmt.Errorf("on %s: %s", t.Line.Host, printable.Line(text))
}
