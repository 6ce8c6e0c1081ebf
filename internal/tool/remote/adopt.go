package remote

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// maxReplayBytes is more than ssh's window and the pipes hold. A session that
// has taken more input is reading it, so it is not a slow login.
const maxReplayBytes = 8 << 20

// awaitOrAdopt waits for the hello. If something else runs in xdpudt's place,
// ending the login would give it an empty input and a second login would run it
// twice. So it gets the user's input and output, as under ssh, and its outcome is returned.
//
// A silent session may also be a slow login, so the input is kept for a late hello.
func (c *Client) awaitOrAdopt(ctx context.Context, s *startup) (*Outcome, error) {
	event, err := s.await(ctx, defaultStartTimeout)
	if err != nil || event == gotHello {
		return nil, err
	}
	a := &adoption{Client: c, startup: s, stdout: newStdio(unix.Stdout)}
	if event != sshExited {
		forwarder := c.input.forward(ctx, s.login.out)
		event, err = a.relayOutput(ctx)
		forwarder.stop()
	}
	switch {
	case err != nil:
		return nil, err
	case event == gotHello:
		return nil, a.resume()
	case a.refused():
		return nil, &HandOver{Cause: s.explainExit()}
	case s.login.status() == sshFailure && len(s.text) == 0 && !a.showing:
		return nil, ErrSSH
	}
	a.show()
	return &Outcome{Status: s.login.status()}, a.stdout.failure()
}

// adoption is a session in which xdpudt has not started.
type adoption struct {
	*Client
	startup *startup
	stdout  *stdio
	// showing means that the session's output goes to ours.
	showing bool
}

// relayOutput holds back what may be a login script's text, for maxStartTime.
func (a *adoption) relayOutput(ctx context.Context) (startEvent, error) {
	s := a.startup
	timeout := time.After(maxStartTime)
	for event := gotOutput; ; {
		if a.showing || event == timedOut || len(s.text) > maxScriptTextBytes || bytes.IndexByte(s.text, 0) >= 0 {
			a.show()
		}
		var err error
		if event, err = s.next(ctx, timeout); err != nil || event == gotHello || event == sshExited {
			return event, err
		}
	}
}

func (a *adoption) show() {
	s := a.startup
	if !a.showing {
		a.showing = true
		a.Warn("%s seems to run a forced command, so ssh carries the data. Its SSH_ORIGINAL_COMMAND is xdpudt's: if that matters, use plain ssh", a.Line.Host)
	}
	if _, err := a.stdout.Write(s.text); err != nil {
		_ = s.login.inPipe.Close() // so that ssh's output fails as ours did
	}
	s.text = s.text[:0]
}

// resume goes on after a late hello. The server skips the input that it has been sent.
func (a *adoption) resume() error {
	slow := errors.New("xdpudt was slow to start on " + a.Line.Host + " (raise --start-timeout)")
	switch in := a.input; {
	case in.overflowed:
		return slow
	case in.ended || len(in.kept) > maxScriptTextBytes || bytes.Contains(in.kept, []byte(helloMark)):
		return &HandOver{Cause: slow}
	}
	return nil
}

// refused reports whether an ended session has only turned our command down,
// so that the user's own is still to be tried.
func (a *adoption) refused() bool {
	s, status := a.startup, a.startup.login.status()
	switch {
	case s.stoppedForForcedCommand():
		return true
	case a.showing || a.input.overflowed || status == sshFailure:
		return false
	case a.input.forwarded:
		return status == statusNotExecutable || status == statusNotFound
	default:
		return status != 0 || bytes.Contains(s.text, []byte(ServerCommand))
	}
}

// input is the user's standard input. What was forwarded is read again first.
type input struct {
	// source is nil for none, as with -n.
	source *stdio
	kept   []byte
	// forwarded is set by forward, ended at the end of source, and overflowed if kept was given up.
	forwarded, ended, overflowed bool
}

func (in *input) Read(p []byte) (int, error) {
	if len(in.kept) > 0 {
		n := copy(p, in.kept)
		in.kept = in.kept[n:]
		return n, nil
	}
	if in.source == nil || in.ended {
		return 0, io.EOF
	}
	return in.source.Read(p)
}

func (in *input) Close() error {
	if in.source == nil {
		return nil
	}
	return in.source.Close()
}

type forwarder struct {
	to     *os.File
	cancel context.CancelFunc
	done   chan struct{}
}

// forward copies the input to a pipe, and closes that at its end. Until stop,
// in belongs to the forwarder.
func (in *input) forward(ctx context.Context, to *os.File) forwarder {
	ctx, cancel := context.WithCancel(ctx)
	f := forwarder{to, cancel, make(chan struct{})}
	in.forwarded = true
	go func() {
		defer close(f.done)
		for buffer := make([]byte, bulkPipeBytes); in.source != nil; {
			ready := in.source.ready(unix.POLLIN, pollPeriod)
			if ctx.Err() != nil {
				return
			}
			if !ready {
				continue
			}
			n, err := in.source.Read(buffer)
			if err != nil {
				break
			}
			in.keep(buffer[:n])
			if _, err := to.Write(buffer[:n]); err != nil {
				return
			}
		}
		in.ended = true
		_ = to.Close()
	}()
	return f
}

func (in *input) keep(data []byte) {
	if in.overflowed || len(in.kept)+len(data) > maxReplayBytes {
		in.overflowed, in.kept = true, nil
		return
	}
	in.kept = append(in.kept, data...)
}

func (f forwarder) stop() {
	f.cancel()
	_ = f.to.SetWriteDeadline(time.Now()) // it may be closed
	<-f.done
	_ = f.to.SetWriteDeadline(time.Time{})
}
