package remote

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// exitWait is how long a failing ssh is given to end, at each step.
	exitWait = 2 * time.Second
	// sshFailure is the exit status that ssh keeps for its own failures.
	sshFailure = 255
	// loginGraceTime is how long sshd allows for authentication, by default.
	loginGraceTime = 2 * time.Minute
	// sshReadBytes is what a pipe from ssh holds.
	sshReadBytes = 64 << 10
	// pollPeriod is for what gives no event.
	pollPeriod = 20 * time.Millisecond
)

// ErrSSH means that ssh failed to log in, and has said why.
var ErrSSH = errors.New("ssh could not log in")

// login is a running ssh, whose standard input and output are our pipes.
type login struct {
	ssh *exec.Cmd
	// log is nil if ssh writes its own messages.
	log *sshLog
	// authenticated is closed once ssh asks for no more passwords.
	authenticated, exited chan struct{}

	in       *bufio.Reader
	inPipe   *os.File
	out      *os.File
	resolver *resolver
	// server is the remote end's hello, once that has come.
	server hello
}

// login starts ssh, to start the remote end.
func (t Target) login(ctx context.Context, service Service) (*login, error) {
	var options []string
	if t.settings.On("stdinnull") { // which is for the command's input, not ours
		options = append(options, "-oStdinNull=no")
	}
	log := t.newSSHLog()
	if log != nil {
		options = append(options, log.options()...)
	}
	l := &login{ssh: t.SSH.Command(context.Background(), slices.Concat(options, t.loginLine(service).Plain)...), log: log, resolver: t.resolve(ctx)}
	if log != nil {
		l.ssh.Env = append(l.ssh.Env, log.padding()...)
	}
	return l, l.start()
}

func (l *login) start() error {
	stdin, out, err := os.Pipe()
	if err != nil {
		return err
	}
	in, stdout, err := os.Pipe()
	if err != nil {
		return errors.Join(err, stdin.Close(), out.Close())
	}
	defer stdout.Close()
	l.in = bufio.NewReaderSize(in, sshReadBytes)
	l.inPipe, l.out = in, out
	l.authenticated, l.exited = make(chan struct{}), make(chan struct{})
	l.ssh.Stdin, l.ssh.Stdout = stdin, stdout
	l.ssh.Stderr, l.ssh.SysProcAttr = os.Stderr, diesWithUs()
	stdinFD := stdin.Fd() // which makes it blocking
	started := make(chan error)
	go l.run(started)
	if err := <-started; err != nil {
		return errors.Join(fmt.Errorf("start ssh: %w", err), stdin.Close(), in.Close(), out.Close())
	}
	go func() {
		defer stdin.Close()
		l.watchAuthentication(stdinFD)
	}()
	return nil
}

func (l *login) run(started chan<- error) {
	runtime.LockOSThread() // for it is this thread that ssh dies with
	defer runtime.UnlockOSThread()
	defer close(l.exited)
	// ssh makes our standard error non-blocking, and cannot undo that if it is killed.
	if !isNonblocking(uintptr(unix.Stderr)) {
		defer func() { _ = unix.SetNonblock(unix.Stderr, false) }()
	}
	err := l.ssh.Start()
	if l.log != nil {
		go l.log.relay(l.ssh.Process)
		defer l.log.close()
	}
	started <- err
	if err == nil {
		_ = l.ssh.Wait() // ProcessState has the outcome
	}
}

// watchAuthentication looks at ssh's standard input, which it makes
// non-blocking as it opens the session. A ControlMaster does so too.
func (l *login) watchAuthentication(stdin uintptr) {
	for deadline := time.Now().Add(loginGraceTime); !isNonblocking(stdin) && time.Now().Before(deadline); {
		select {
		case <-time.After(pollPeriod):
		case <-l.exited:
			return
		}
	}
	close(l.authenticated)
}

func isNonblocking(fd uintptr) bool {
	flags, err := unix.FcntlInt(fd, unix.F_GETFL, 0)
	return err == nil && flags&unix.O_NONBLOCK != 0
}

// status is that of an ssh that has exited.
func (l *login) status() int {
	if code := l.ssh.ProcessState.ExitCode(); code >= 0 {
		return code
	}
	return sshFailure
}

// await closes ssh's input, and gives it time to end.
func (l *login) await() {
	_ = l.out.Close()
	select {
	case <-l.exited:
	case <-time.After(exitWait):
	}
}

// leave ends the remote end, and waits for ssh, which may still serve
// forwarded ports or the other sessions of a ControlMaster.
func (l *login) leave(ctx context.Context) {
	_ = l.out.Close()
	select {
	case <-l.exited:
	case <-ctx.Done():
	}
	l.kill()
}

func (l *login) kill() {
	_ = l.ssh.Process.Signal(syscall.SIGTERM) // it may have ended
	l.await()
	_ = l.ssh.Process.Kill()
	<-l.exited
	_ = l.inPipe.Close()
}
