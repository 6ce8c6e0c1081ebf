package remote

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/multipath"
	"github.com/xdpudt/xdpudt/internal/tool/mux"
	"github.com/xdpudt/xdpudt/internal/tool/secure"
)

const (
	// defaultConnectTimeout, and connectRTTs round trips, pass before bulk data takes
	// ssh. Connecting needs four round trips, and repeats a lost packet after 250 ms.
	defaultConnectTimeout = 1500 * time.Millisecond
	connectRTTs           = 8
	// redialTime is how much longer UDP is tried meanwhile, and how long after
	// each loss of the connection. redialPause separates those attempts.
	redialTime  = 20 * time.Second
	redialPause = 40 * time.Second

	// The user is told if, within noticePeriod, ssh carries bulkBytes and
	// noticeRatio times as much as UDP.
	noticePeriod = time.Second
	bulkBytes    = 256 << 10
	noticeRatio  = 4
)

// session is a client's work after the server's hello.
type session struct {
	*Client
	*channels
	login *login
	exit  chan *exit
	fail  context.CancelCauseFunc
	// toldOfSSH means that the user knows that data goes through ssh.
	toldOfSSH atomic.Bool
}

func (s *session) run(ctx context.Context, command string) (Outcome, error) {
	key, server := secure.NewKey(), s.login.server
	own := hello{Protocol: multipathProtocol, Key: key.Public(), UDPOnly: s.NoFallback}
	if s.EndOnSilence {
		own.Timeout = s.PeerTimeout
	}
	id, err := secure.Pin(key, server.Key)
	if err != nil {
		return Outcome{}, err
	}
	udp := connector{id: id, peerAddrs: s.login.serverAddrs, peerPort: server.Port}
	if !server.NoPort {
		if udp.port, err = s.openPort(ctx); err != nil {
			return Outcome{}, err
		}
		defer udp.port.Close()
		own.Port = udp.port.number()
	}
	_ = own.send(s.login.out) // if ssh has gone, the Mux tells

	parent := ctx
	ctx, s.fail = context.WithCancelCause(ctx)
	defer s.fail(nil)
	stdout := newStdio(unix.Stdout)
	s.channels = startChannels(ctx, server,
		multipath.Config{SSHIn: s.login.in, SSHOut: s.login.out, BitsPerSecond: float64(s.Rate), UDPOnly: own.UDPOnly, Timeout: own.Timeout},
		mux.Config{Message: s.onMessage, Sinks: sinks{mux.Stdout: stdout, mux.Stderr: newStdio(unix.Stderr)}})
	if !s.NoFallback {
		s.startCommand(command)
	}
	// Even a command that has ended waits for this, so the user always hears of blocked UDP.
	if server.NoPort {
		s.tellOfSSH("%v; carrying on through ssh, at its speed", s.remoteError(server.Error))
	} else if err := s.connect(ctx, udp); err != nil {
		return Outcome{}, err
	}
	s.allowSSH()
	if s.NoFallback {
		s.startCommand(command)
	}

	end := s.awaitExit()
	report := s.report(end)
	if end == nil { // end the streams, if the Mux still reads them
		if udp.port != nil {
			_ = udp.port.Close()
		}
		_ = s.login.inPipe.Close()
	}
	drained := make(chan struct{})
	go func() { s.mux.Drain(); close(drained) }()
	select {
	case <-drained:
	case <-parent.Done():
		return Outcome{}, context.Cause(parent)
	}
	if end == nil {
		return Outcome{}, s.lost(ctx)
	}
	return Outcome{int(end.Status), &report}, stdout.failure()
}

// openPort binds the data as ssh's options bind its connection.
func (s *session) openPort(ctx context.Context) (*port, error) {
	host, err := s.bindHost(ctx, s.login.server)
	if err != nil {
		return nil, &HandOver{Cause: fmt.Errorf("cannot bind UDP as ssh would: %w", err)}
	}
	cfg := s.config(s.LocalDev)
	cfg.Network = s.udpNetwork()
	taken, err := s.Ports.listen(host, cfg)
	if errors.Is(err, errNoPort) { // the range may be meant for the server alone
		taken, err = Ports{}.listen(host, cfg)
	}
	if err != nil && s.LocalDev == "" {
		return nil, &HandOver{Cause: err}
	}
	return taken, err
}

// startCommand may read standard input, now that no password is being typed there.
func (s *session) startCommand(command string) {
	s.mux.SendMessage(message{Run: []byte(command)}.encode())
	go s.mux.Send(mux.Stdin, s.input)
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
	var udpBefore, sshBefore int64
	checkPaths := func() {
		overUDP, overSSH := s.bytesByPath()
		if recent := overSSH - sshBefore; recent >= bulkBytes && recent > noticeRatio*(overUDP-udpBefore) {
			s.tellOfSSH("UDP to or from %s is cut, or slower than ssh; carrying on through ssh while that lasts", s.Line.Host)
		}
		udpBefore, sshBefore = overUDP, overSSH
	}
	for tick := time.Tick(noticePeriod); ; {
		select {
		case <-tick:
			checkPaths()
		case end := <-s.exit:
			checkPaths()
			return end
		case <-s.mux.Done():
			if len(s.exit) > 0 {
				return <-s.exit
			}
			return nil
		}
	}
}

func (s *session) tellOfSSH(format string, args ...any) {
	if !s.toldOfSSH.Swap(true) {
		s.Warn(format, args...)
	}
}

func (s *session) lost(ctx context.Context) error {
	switch err := s.mux.Err(); {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(err, xdpudt.ErrPeerLost):
		return s.errUDPLost()
	case errors.Is(err, multipath.ErrTimeout):
		return fmt.Errorf("%s has not answered over UDP or ssh for %v (--peer-timeout)", s.Line.Host, s.PeerTimeout)
	default:
		return fmt.Errorf("lost the connection to %s: %w", s.Line.Host, err)
	}
}

func (s *session) errUDPLost() error {
	return fmt.Errorf("%s has not answered over UDP for %v (--peer-timeout)", s.Line.Host, s.PeerTimeout)
}

// connect returns once the data has a way to go, or the Mux has ended.
func (s *session) connect(ctx context.Context, udp connector) error {
	began := time.Now()
	attempt, giveUp := context.WithCancel(ctx)
	connected := make(chan struct{})
	go func() {
		conn := connectAndChoose(attempt, udp)
		giveUp()
		if conn == nil {
			s.mux.SendMessage(message{GiveUp: true}.encode())
			return
		}
		s.Warn.ofKernelUDP(conn, s.LocalDev)
		inUse := s.attach(conn)
		close(connected)
		s.keepConnected(ctx, inUse, udp)
	}()

	var timeout <-chan time.Time
	for heard := s.mux.Heard(); ; {
		select {
		case <-heard:
			least := defaultConnectTimeout
			if s.NoFallback {
				least = xdpudt.DefaultDialTimeout
			}
			heard, timeout = nil, time.After(cmp.Or(s.ConnectTimeout, least+connectRTTs*time.Since(began)))
		case <-connected:
			return nil
		case <-s.mux.Done():
			return nil
		case <-timeout:
			blocked := fmt.Sprintf("UDP does not get through to %s (port %d) or back from it (port %d)", s.Line.Host, udp.peerPort, udp.port.number())
			if s.NoFallback {
				return fmt.Errorf("%s, and --no-fallback forbids going through ssh: open some UDP ports and name them with --ports", blocked)
			}
			s.tellOfSSH("%s; carrying on through ssh, at its speed. Open some UDP ports and name them with --ports", blocked)
			time.AfterFunc(redialTime, giveUp)
			return nil
		}
	}
}

func connectAndChoose(ctx context.Context, udp connector) *secure.Conn {
	if conn := udp.connect(ctx); conn != nil && choose(conn) == nil {
		return conn
	}
	return nil
}

// keepConnected replaces each connection that fails, as one does while this
// process is stopped or its host asleep.
func (s *session) keepConnected(ctx, inUse context.Context, udp connector) {
	limit := redialTime
	if s.NoFallback {
		limit = min(s.PeerTimeout, cmp.Or(s.ConnectTimeout, xdpudt.DefaultDialTimeout))
	}
	for {
		select {
		case <-inUse.Done():
		case <-ctx.Done():
		}
		if ctx.Err() != nil || s.mux.Err() != nil {
			return
		}
		s.paths.RequestDial()
		attempt, stop := context.WithTimeout(ctx, limit)
		conn := connectAndChoose(attempt, udp)
		stop()
		switch {
		case conn != nil:
			inUse = s.attach(conn)
		case s.NoFallback:
			s.fail(s.errUDPLost())
		default:
			sleep(ctx, redialPause)
		}
	}
}
