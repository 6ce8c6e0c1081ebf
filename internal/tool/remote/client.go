package remote

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/mux"
	"github.com/xdpudt/xdpudt/internal/tool/secure"
)

const (
	// defaultPatience, and patienceTrips round trips, pass before bulk data takes ssh.
	// A meeting needs four round trips, and repeats a lost packet after 250 ms.
	defaultPatience = 1500 * time.Millisecond
	patienceTrips   = 8
	// secondChance is how much longer UDP is tried meanwhile.
	secondChance = 20 * time.Second
)

// ErrNotCarried means that nothing has been run, and that plain ssh should be.
var ErrNotCarried = errors.New("only ssh itself can carry this session")

// Client runs one command, with this process's standard streams.
type Client struct {
	Target
	// LocalDev is this end's interface for AF_XDP.
	LocalDev string
	// Patience is how long to wait for UDP. Zero follows the round-trip time.
	Patience time.Duration
	// NoFallback makes it an error that UDP does not get through. The command
	// then starts only once it does.
	NoFallback bool
	// Warn tells the user something.
	Warn func(format string, args ...any)
}

// Outcome is how a command ended.
type Outcome struct {
	// Status is the command's, or like ssh's 255 if a signal killed it.
	Status int
	Report Report
}

// Run runs the command. It closes standard input and output when their streams end.
func (c *Client) Run(ctx context.Context) (Outcome, error) {
	began := time.Now()
	service, command, err := c.request(ctx)
	if err != nil {
		return Outcome{}, err
	}
	l, err := c.login(ctx, service)
	if err != nil {
		return Outcome{}, err
	}
	if l.server.NoSFTP {
		l.leave(ctx)
		return Outcome{}, fmt.Errorf("%s has no sftp-server program, so %w", c.Line.Host, ErrNotCarried)
	}
	s := &session{Client: c, login: l, exit: make(chan *exit, 1)}
	outcome, err := s.run(ctx, command)
	outcome.Report.Elapsed = time.Since(began)
	if err != nil {
		l.kill()
		return outcome, err
	}
	l.leave(ctx)
	return outcome, nil
}

// request says what the command line and ssh's configuration ask for.
func (c *Client) request(ctx context.Context) (Service, string, error) {
	command := strings.Join(c.Line.Command, " ")
	if c.Line.Host == "" || command == "" || c.Line.Has("fGNOQVW") {
		return "", "", ErrNotCarried
	}
	c.Settings = c.Line.Settings(ctx)
	set := c.Settings
	// ssh gives a terminal that is merely requested only if its input is one.
	terminal := set["requesttty"] == "force" || set.On("requesttty") && term.IsTerminal(unix.Stdin) && !c.nullInput()
	kind := cmp.Or(set["sessiontype"], "default")
	switch {
	case terminal || set.On("forkafterauthentication") || cmp.Or(set["remotecommand"], "none") != "none" || kind != "default":
		return "", "", ErrNotCarried
	case len(command) > maxCommandBytes:
		return "", "", errLongCommand
	case !c.Line.Has("s"):
		return Shell, command, nil
	case command == "sftp":
		return SFTP, command, nil
	default:
		return "", "", ErrNotCarried
	}
}

func (c *Client) nullInput() bool { return c.Line.Has("n") || c.Settings.On("stdinnull") }

// session is a client's work after the login.
type session struct {
	*Client
	login *login
	mux   *mux.Mux
	exit  chan *exit
	conn  atomic.Pointer[secure.Conn]
}

func (s *session) run(ctx context.Context, command string) (Outcome, error) {
	cfg := s.config(s.LocalDev)
	listener, err := s.Ports.listen(s.Settings["bindaddress"], cfg)
	if errors.Is(err, errNoPort) { // the range may be meant for the server alone
		listener, err = Ports{}.listen(s.Settings["bindaddress"], cfg)
	}
	if err != nil {
		return Outcome{}, err
	}
	defer listener.Endpoint().Close()
	key := secure.NewKey()
	id, err := secure.Pin(key, s.login.server.Key)
	if err != nil {
		return Outcome{}, err
	}
	_ = hello{Key: key.Public(), Port: portOf(listener)}.send(s.login.out) // if ssh has gone, the Mux tells

	ctx, stop := context.WithCancel(ctx)
	defer stop()
	stdout := newStdio(unix.Stdout)
	s.mux = mux.Start(ctx, mux.Config{
		SlowIn: s.login.in, SlowOut: s.login.out, SlowBitsPerSecond: float64(s.Rate), Message: s.onMessage,
		Sinks: [...]io.WriteCloser{mux.Stdout: stdout, mux.Stderr: newStdio(unix.Stderr)},
	})
	if !s.NoFallback {
		s.start(command)
	}
	// Even a command that has ended waits for this, so the user always hears of blocked UDP.
	if err := s.connect(ctx, meeting{listener, id, s.login.addrs(), s.login.server.Port, func(*secure.Conn) bool { return true }}); err != nil {
		return Outcome{}, err
	}
	if s.NoFallback {
		s.start(command)
	}

	end := s.awaitExit()
	report := s.report(end)
	if end == nil {
		_ = listener.Endpoint().Close() // which ends the streams, if the Mux still reads them
		_ = s.login.inPipe.Close()
	}
	drained := make(chan struct{})
	go func() { s.mux.Drain(); close(drained) }()
	select {
	case <-drained:
	case <-ctx.Done():
		return Outcome{}, context.Cause(ctx)
	}
	switch {
	case end == nil:
		return Outcome{}, s.lost(ctx)
	case stdout.err != nil:
		return Outcome{}, fmt.Errorf("write %s: %w", os.Stdout.Name(), stdout.err)
	}
	return Outcome{int(end.Status), report}, nil
}

// start may read standard input, now that no password is being typed there.
func (s *session) start(command string) {
	s.mux.SendMessage(message{Run: []byte(command)}.encode())
	var stdin io.ReadCloser = newStdio(unix.Stdin)
	if s.nullInput() {
		stdin = io.NopCloser(strings.NewReader(""))
	}
	go s.mux.Send(mux.Stdin, stdin)
}

func (s *session) onMessage(body []byte) error {
	m, err := parseMessage(body)
	if m.Exit != nil && len(s.exit) == 0 {
		s.exit <- m.Exit
	}
	return err
}

// awaitExit returns nil if the session broke first.
func (s *session) awaitExit() *exit {
	select {
	case end := <-s.exit:
		return end
	case <-s.mux.Done():
	}
	if len(s.exit) > 0 {
		return <-s.exit
	}
	return nil
}

func (s *session) lost(ctx context.Context) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if errors.Is(s.mux.Err(), xdpudt.ErrPeerLost) {
		return fmt.Errorf("%s has not answered over UDP for %v (--peer-timeout)", s.Line.Host, s.PeerTimeout)
	}
	return fmt.Errorf("lost the connection to %s: %w", s.Line.Host, s.mux.Err())
}

// connect returns once the data has a way to go, or the Mux has ended.
func (s *session) connect(ctx context.Context, m meeting) error {
	began := time.Now()
	trying, giveUp := context.WithCancel(ctx)
	met := make(chan struct{})
	go func() {
		defer giveUp()
		conn := m.hold(trying)
		if conn == nil || choose(conn) != nil {
			s.mux.SendMessage(message{GiveUp: true}.encode())
			return
		}
		warnOfDetour(s.Warn, conn, s.LocalDev)
		s.conn.Store(conn)
		s.mux.Attach(conn)
		close(met)
	}()

	var timeout <-chan time.Time
	for heard := s.mux.Heard(); ; {
		select {
		case <-heard:
			least := defaultPatience
			if s.NoFallback {
				least = xdpudt.DefaultDialTimeout
			}
			heard, timeout = nil, time.After(cmp.Or(s.Patience, least+patienceTrips*time.Since(began)))
		case <-met:
			return nil
		case <-s.mux.Done():
			return nil
		case <-timeout:
			blocked := fmt.Sprintf("UDP does not get through to %s (port %d) or back from it (port %d)", s.Line.Host, m.port, portOf(m.listener))
			if s.NoFallback {
				return fmt.Errorf("%s, and --no-fallback forbids going through ssh: open some UDP ports and name them with --ports", blocked)
			}
			s.Warn("%s; carrying on through ssh, at its speed. Open some UDP ports and name them with --ports", blocked)
			s.mux.Open()
			time.AfterFunc(secondChance, giveUp)
			return nil
		}
	}
}

func warnOfDetour(warn func(string, ...any), conn *secure.Conn, dev string) {
	if stats := conn.Raw.Stats(); dev != "" && stats.Path != xdpudt.PathXDP {
		warn("%s is served by kernel UDP, not by AF_XDP on %s: %s", conn.RemoteAddr(), dev, stats.FallbackReason)
	}
}
