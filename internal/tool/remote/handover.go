package remote

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
	"golang.org/x/term"
)

// HandOver is an error that means that the user's command has not been run, and
// that plain ssh should run it.
type HandOver struct {
	Cause error
	// Expected means that the user asked for something that only ssh does.
	Expected bool
}

func (h *HandOver) Error() string { return h.Cause.Error() }

var (
	errOnlySSH = &HandOver{Cause: errors.New("only ssh itself can carry this session"), Expected: true}
	// errLoginShell is no failure even with NoFallback, which is about a command's data.
	errLoginShell = &HandOver{Cause: errors.New("ssh itself carries a session without a command"), Expected: true}
	// errNoSession is for queries, and for what ssh will refuse with a message of its own.
	errNoSession = &HandOver{Cause: errors.New("there is no session"), Expected: true}
)

// request says what the command line and ssh's configuration ask for.
func (c *Client) request(ctx context.Context) (Service, string, error) {
	command := strings.Join(c.Line.Command, " ")
	switch {
	case c.Line.Host == "" || c.Line.Has("GOQV"):
		return "", "", errNoSession
	case c.Line.Has("fNW"):
		return "", "", errOnlySSH
	case command == "" && !c.NoFallback:
		return "", "", errLoginShell
	case len(command) > maxCommandBytes:
		return "", "", errLongCommand
	}
	var err error
	if c.settings, err = c.SSH.Settings(ctx, c.Line, os.DevNull); err != nil {
		return "", "", c.settingsFailed(ctx, err)
	}
	set, service := c.settings, Shell
	if set["sessiontype"] == "subsystem" || c.Line.Has("s") {
		service = SFTP
	}
	// ssh gives a terminal that is merely requested only if its input is one.
	terminal := set["requesttty"] == "force" || set.On("requesttty") && term.IsTerminal(unix.Stdin) && !c.nullInput()
	switch {
	case set["sessiontype"] == "none" || set.On("forkafterauthentication") || set.Has("remotecommand"):
		return "", "", errOnlySSH
	case command == "":
		return "", "", errLoginShell
	case terminal || service == SFTP && command != "sftp":
		return "", "", errOnlySSH
	}
	return service, command, c.checkSameLogin(ctx, service)
}

func (c *Client) nullInput() bool { return c.Line.Has("n") || c.settings.On("stdinnull") }

// settingsFailed leaves it to ssh to say why.
func (c *Client) settingsFailed(ctx context.Context, err error) error {
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case c.NoFallback:
		_, _ = c.SSH.Settings(ctx, c.Line, "")
		return err
	case c.SSH.AtLeast(6, 8): // which has -G
		return errNoSession
	}
	return &HandOver{Cause: err}
}

// checkSameLogin compares ssh's settings for the user's command with those for
// ours. They may differ from OpenSSH 10 on, by `Match command` or `Match sessiontype`.
func (c *Client) checkSameLogin(ctx context.Context, service Service) error {
	// Without -s, the configuration would make our command a subsystem's name.
	if service == SFTP && !c.Line.Has("s") {
		return errOnlySSH
	}
	if !c.SSH.AtLeast(10, 0) {
		return nil
	}
	ours, err := c.SSH.Settings(ctx, c.loginLine(service), os.DevNull)
	if err != nil {
		return &HandOver{Cause: fmt.Errorf("ssh's configuration refuses the command that starts xdpudt: %w", err)}
	}
	differences := slices.DeleteFunc(c.settings.Differences(ours), func(keyword string) bool {
		return keyword == "stdinnull" && c.nullInput() || keyword == "sessiontype" && ours[keyword] == "default"
	})
	if len(differences) > 0 {
		return &HandOver{Cause: fmt.Errorf("ssh's configuration sets %s by the command or the type of session", strings.Join(differences, ", "))}
	}
	return nil
}

// handOver runs plain ssh, in place of this process if it can.
func (c *Client) handOver(ctx context.Context, h *HandOver) (Outcome, error) {
	switch {
	case h == errNoSession:
	case c.NoFallback && h != errLoginShell:
		return Outcome{}, fmt.Errorf("%w; --no-fallback forbids handing over to ssh", h)
	case !h.Expected:
		c.Warn("%v; handing over to ssh", h)
	case c.NoFallback || c.Stats:
		c.Warn("%v, so nothing goes over UDP and there are no statistics", h)
	}
	if c.input == nil || len(c.input.kept) == 0 {
		return Outcome{}, c.SSH.Exec(c.Line.Plain)
	}
	return c.replayToSSH(ctx)
}

// replayToSSH runs ssh as a child, to give it the input that we have already read.
func (c *Client) replayToSSH(ctx context.Context) (Outcome, error) {
	l := &login{ssh: c.SSH.Command(context.Background(), c.Line.Plain...)}
	if err := l.start(); err != nil {
		return Outcome{}, err
	}
	defer l.kill()
	go func() {
		<-l.authenticated // before which ssh may read a password from the same terminal
		_, _ = io.Copy(l.out, c.input)
		_ = l.out.Close()
	}()
	stdout, copied := newStdio(unix.Stdout), make(chan struct{})
	go func() {
		_, _ = io.Copy(stdout, l.in)
		_, _ = l.inPipe.Close(), stdout.Close()
		<-l.exited
		close(copied)
	}()
	select {
	case <-copied:
		return Outcome{Status: l.status()}, stdout.failure()
	case <-ctx.Done():
		return Outcome{}, context.Cause(ctx)
	}
}
