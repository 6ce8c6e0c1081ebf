package remote

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/printable"
	"github.com/xdpudt/xdpudt/internal/tool/sshargs"
)

// ServerCommand is the hidden command that runs the remote end.
const ServerCommand = "ssh-remote"

const (
	// resolveWait is how long a slow name may hold up the address that the server gave.
	resolveWait = 100 * time.Millisecond
	// exitWait is how long a failing ssh is given to end, at each step.
	exitWait = 2 * time.Second
	// statusWait is how long the exit status may lag behind the end of the output.
	statusWait = 20 * time.Second
)

// ErrSSH means that ssh failed to log in, and has said why.
var ErrSSH = errors.New("ssh could not log in")

// Remote holds the settings that the remote end gets on its command line.
type Remote struct {
	Ports       Ports
	Dev         string
	Rate        xdpudt.BitRate
	PeerTimeout time.Duration
}

func (r Remote) config(dev string) *xdpudt.Config {
	// A meeting ends its own dials.
	return &xdpudt.Config{Interface: dev, MaxRate: r.Rate, PeerTimeout: r.PeerTimeout, DialTimeout: time.Hour}
}

// Service is what the remote end is started for.
type Service string

// The services.
const (
	Shell Service = "shell"
	SFTP  Service = "sftp"
	Bench Service = "bench"
)

// Target says how to start the remote end.
type Target struct {
	Line     sshargs.Line
	Settings sshargs.Settings
	// Path is the remote xdpudt.
	Path string
	Remote
}

func (t Target) command(service Service) string {
	words := []string{t.Path, ServerCommand, strconv.Itoa(Protocol), string(service), "--peer-timeout", t.PeerTimeout.String()}
	if t.Ports.First != 0 {
		words = append(words, "--ports", t.Ports.String())
	}
	if t.Dev != "" {
		words = append(words, "--remote-dev", t.Dev)
	}
	if t.Rate != 0 {
		words = append(words, "--bitrate", strconv.FormatFloat(float64(t.Rate), 'f', -1, 64))
	}
	for i, word := range words {
		words[i] = sshargs.Quote(word)
	}
	return strings.Join(words, " ")
}

// login is a running ssh, whose remote end has said hello.
type login struct {
	ssh    *exec.Cmd
	exited chan struct{}
	in     *bufio.Reader
	inPipe *os.File
	out    *os.File
	server hello
	named  chan []netip.Addr
}

func (t Target) login(ctx context.Context, service Service) (*login, error) {
	args := t.Line.Login("ns")
	if t.Settings.On("stdinnull") { // which is for the command's input, not ours
		args = append([]string{"-oStdinNull=no"}, args...)
	}
	l := &login{ssh: exec.Command("ssh", append(args, t.command(service))...), exited: make(chan struct{}), named: make(chan []netip.Addr, 1)}
	if err := l.start(); err != nil {
		return nil, fmt.Errorf("%w (install OpenSSH's client)", err)
	}
	go func() { l.named <- t.resolve(ctx) }()
	defer context.AfterFunc(ctx, func() { _ = l.inPipe.Close() })()

	_, _ = io.WriteString(l.out, knock) // if ssh has gone, the read tells
	var noise []byte
	var err error
	l.server, noise, err = readHello(l.in)
	switch {
	case ctx.Err() != nil:
		err = context.Cause(ctx)
	case errors.Is(err, io.EOF):
		err = t.explain(l.await(statusWait), noise)
	case err != nil:
		err = fmt.Errorf("xdpudt did not start on %s: %w", t.Line.Host, err)
	case l.server.Error != "":
		err = fmt.Errorf("on %s: %s", t.Line.Host, printable.Line(l.server.Error))
	default:
		return l, nil
	}
	l.kill()
	return nil, err
}

func (l *login) start() error {
	stdin, out, err := os.Pipe()
	if err != nil {
		return err
	}
	defer stdin.Close()
	in, stdout, err := os.Pipe()
	if err != nil {
		return errors.Join(err, out.Close())
	}
	defer stdout.Close()
	l.in, l.inPipe, l.out = bufio.NewReaderSize(in, 64<<10), in, out
	l.ssh.Stdin, l.ssh.Stdout, l.ssh.Stderr, l.ssh.SysProcAttr = stdin, stdout, os.Stderr, diesWithUs()
	started := make(chan error)
	go func() {
		runtime.LockOSThread() // for it is this thread that ssh dies with
		defer runtime.UnlockOSThread()
		defer close(l.exited)
		err := l.ssh.Start()
		if started <- err; err == nil {
			_ = l.ssh.Wait() // ProcessState has the outcome
		}
	}()
	if err := <-started; err != nil {
		return errors.Join(err, in.Close(), out.Close())
	}
	return nil
}

// await closes ssh's input, and returns its exit status, or -1 if it has none in time.
func (l *login) await(patience time.Duration) int {
	_ = l.out.Close()
	select {
	case <-l.exited:
		return l.ssh.ProcessState.ExitCode()
	case <-time.After(patience):
		return -1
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
	l.await(exitWait)
	_ = l.ssh.Process.Kill()
	<-l.exited
	_ = l.inPipe.Close()
}

// explain says why ssh ended before the remote end's hello.
func (t Target) explain(status int, noise []byte) error {
	cause := "is missing there, or too old to have `xdpudt ssh`, or this login may run only certain commands"
	switch status {
	case 255:
		return ErrSSH
	case -1:
		return fmt.Errorf("ssh ended before xdpudt had started on %s", t.Line.Host)
	case 126:
		cause = "cannot be run there"
	case 127:
		cause = "was not found there"
	}
	if last := strings.TrimSpace(string(noise)); last != "" && status != 127 {
		cause += fmt.Sprintf(" (the last output was %.200q)", last[strings.LastIndexByte(last, '\n')+1:])
	}
	return fmt.Errorf("%s: %s %s. Install this release of xdpudt on that host, or name it with --remote-path; plain ssh needs neither",
		t.Line.Host, t.Path, cause)
}

// resolve returns the addresses of the name that ssh connects to, if it has any here.
func (t Target) resolve(ctx context.Context) []netip.Addr {
	name := cmp.Or(t.Settings["hostname"], t.Line.Host[strings.LastIndexByte(t.Line.Host, '@')+1:])
	if addr, err := netip.ParseAddr(name); err == nil {
		return []netip.Addr{addr}
	}
	family := map[string]string{"inet": "4", "inet6": "6"}[t.Settings["addressfamily"]]
	addrs, _ := net.DefaultResolver.LookupNetIP(ctx, "ip"+family, name) // only a jump host may know it
	return addrs
}

// addrs yields each address at which the server may be.
func (l *login) addrs() <-chan netip.Addr {
	found := make(chan netip.Addr, maxAddrs+2)
	go func() {
		var early netip.Addr
		for timeout := time.After(resolveWait); ; {
			select {
			case <-timeout:
				for _, early = range serverAddrs(l.server.Addr, nil) {
					found <- early
				}
			case named := <-l.named:
				for _, addr := range serverAddrs(l.server.Addr, named) {
					if addr != early {
						found <- addr
					}
				}
				return
			}
		}
	}()
	return found
}
