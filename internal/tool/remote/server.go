package remote

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/netip"
	"os"
	"strconv"
	"sync"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/multipath"
	"github.com/xdpudt/xdpudt/internal/tool/mux"
	"github.com/xdpudt/xdpudt/internal/tool/secure"
)

// Server is the remote end. Its standard input and output are ssh's channel.
type Server struct {
	Remote
	// Bench serves one test on l, to the holder of the key that id pins.
	Bench func(ctx context.Context, l *xdpudt.Listener, cfg *xdpudt.Config, id *secure.Identity) error
	Warn  Warner
}

// Run serves until the client has left, or ctx ends. The client reports what
// goes wrong before the hello, and the loss of the connection.
func (s *Server) Run(ctx context.Context, protocol string, service Service) error {
	if protocol != strconv.Itoa(baseProtocol) || service != Shell && service != SFTP && service != Bench {
		return hello{Error: "xdpudt is older than the client's: install the same release at both ends"}.send(os.Stdout)
	}
	key := secure.NewKey()
	own := hello{Protocol: multipathProtocol, Key: key.Public()}
	own.ClientAddr, own.Addr = parseConnection(os.Getenv("SSH_CONNECTION"))
	user, sftp, unlike := prepare(service)
	if unlike != nil {
		own.HandOver, own.NoSFTP = unlike.Error(), service == SFTP
	}
	if own.NoSFTP {
		return own.send(os.Stdout)
	}
	cfg := s.config(s.Dev)
	port, err := s.Ports.listen("", cfg)
	switch {
	case err == nil:
		defer port.Close()
		own.Port = port.number()
	case errors.Is(err, errNoPort) && service != Bench:
		own.Error, own.NoPort = err.Error(), true
	default:
		return hello{Error: err.Error()}.send(os.Stdout)
	}
	if err := own.send(os.Stdout); err != nil {
		return err
	}

	in := bufio.NewReaderSize(os.Stdin, sshReadBytes)
	client, err := awaitHello(ctx, in)
	if errors.Is(err, io.EOF) {
		return nil
	}
	if err != nil {
		return err
	}
	id, err := secure.Pin(key, client.Key)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	if service == Bench {
		go func() {
			_, _ = io.Copy(io.Discard, in) // however it ends, the client has left
			stop()
		}()
		return s.Bench(ctx, port.listener, cfg, id)
	}
	job, err := newJob(user, sftp.program)
	if err != nil {
		return err
	}
	job.quiet = service == SFTP
	return s.serveJob(ctx, in, client, job, sftp.command, connector{port, id, only(own.ClientAddr), client.Port, isChosen})
}

// prepare returns an error if we would not provide the service as sshd does.
func prepare(service Service) (user account, sftp subsystem, err error) {
	if service == Bench {
		return user, sftp, nil
	}
	user, err = currentAccount()
	if err == nil && service == SFTP {
		sftp, err = findSFTP()
	}
	return user, sftp, err
}

func only(addr netip.Addr) func(context.Context) iter.Seq[netip.Addr] {
	return func(context.Context) iter.Seq[netip.Addr] {
		return func(yield func(netip.Addr) bool) {
			if addr.IsValid() {
				yield(addr)
			}
		}
	}
}

func awaitHello(ctx context.Context, in *bufio.Reader) (hello, error) {
	var h hello
	done := make(chan error, 1)
	go func() {
		var err error
		h, _, err = readHello(in)
		done <- err
	}()
	select {
	case err := <-done:
		return h, err
	case <-ctx.Done():
		return hello{}, context.Cause(ctx)
	}
}

// serveJob runs the client's command, or instead if that is not empty.
func (s *Server) serveJob(ctx context.Context, in io.Reader, client hello, job *job, instead string, udp connector) error {
	firstAttempt, giveUp := context.WithCancel(ctx)
	defer giveUp()
	commands := make(chan string, 1)
	c := startChannels(ctx, client,
		multipath.Config{SSHIn: in, SSHOut: os.Stdout, BitsPerSecond: float64(s.Rate), UDPOnly: client.UDPOnly, Timeout: client.Timeout},
		mux.Config{Sinks: sinks{mux.Stdin: job.stdin}, Message: func(body []byte) error {
			msg, err := parseMessage(body)
			if msg.GiveUp {
				giveUp()
			}
			if msg.Run != nil && len(commands) == 0 {
				commands <- string(msg.Run)
			}
			return err
		}})
	if udp.port != nil && client.Port != 0 {
		go s.keepConnected(ctx, firstAttempt, c, udp)
	}

	m := c.mux
	select {
	case command := <-commands:
		if err := job.start(cmp.Or(instead, command)); err != nil {
			return fmt.Errorf("cannot run the command: %w", err)
		}
	case <-m.Done():
		return nil
	}
	defer job.hangUp()
	go func() {
		var output sync.WaitGroup
		output.Go(func() { m.Send(mux.Stdout, job.stdout) })
		output.Go(func() { m.Send(mux.Stderr, job.stderr) })
		status := job.wait()
		// As with sshd, a child in the background keeps the session while it keeps the output.
		output.Wait()
		if m.Err() == nil {
			job.release()
			m.SendMessage(message{Exit: &exit{status, viewOf(c.conn.Load())}}.encode())
		}
	}()
	<-m.Done()
	return nil
}

// keepConnected looks for the client over UDP, and again whenever it asks.
func (s *Server) keepConnected(ctx, firstAttempt context.Context, c *channels, udp connector) {
	if conn := udp.connect(firstAttempt); conn != nil {
		s.Warn.ofKernelUDP(conn, s.Dev)
		c.attach(conn)
	}
	for c.paths != nil {
		select {
		case <-c.paths.DialRequested():
		case <-ctx.Done():
			return
		}
		attempt, stop := context.WithTimeout(ctx, redialTime)
		if conn := udp.connect(attempt); conn != nil {
			c.attach(conn)
		}
		stop()
	}
}
