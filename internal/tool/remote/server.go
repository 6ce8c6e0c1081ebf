package remote

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/mux"
	"github.com/xdpudt/xdpudt/internal/tool/secure"
)

// Server is the remote end. Its standard input and output are ssh's channel.
type Server struct {
	Remote
	// Bench serves one test on l, to the holder of the key that id pins.
	Bench func(ctx context.Context, l *xdpudt.Listener, cfg *xdpudt.Config, id *secure.Identity) error
	// Warn tells the user something.
	Warn func(format string, args ...any)
}

// Run serves until the client has left, or ctx ends. The client reports what
// goes wrong before the hello, and the loss of the connection.
func (s *Server) Run(ctx context.Context, protocol string, service Service) error {
	refuse := func(err error) error { return hello{Error: err.Error()}.send(os.Stdout) }
	if protocol != strconv.Itoa(Protocol) || service != Shell && service != SFTP && service != Bench {
		return refuse(errors.New("xdpudt is older than the client's: install the same release at both ends"))
	}
	var sftp string
	if service == SFTP {
		if sftp = sftpCommand(sshdConfig); sftp == "" {
			return hello{NoSFTP: true}.send(os.Stdout)
		}
	}
	cfg := s.config(s.Dev)
	listener, err := s.Ports.listen("", cfg)
	if err != nil {
		return refuse(err)
	}
	defer listener.Endpoint().Close()

	clientAddr, ownAddr := parseConnection(os.Getenv("SSH_CONNECTION"))
	key, in := secure.NewKey(), bufio.NewReaderSize(os.Stdin, 64<<10)
	if err := (hello{Key: key.Public(), Port: portOf(listener), Addr: ownAddr}).send(os.Stdout); err != nil {
		return err
	}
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
		return s.Bench(ctx, listener, cfg, id)
	}
	addrs := make(chan netip.Addr, 1)
	if clientAddr.IsValid() {
		addrs <- clientAddr
	}
	return s.serveCommand(ctx, in, meeting{listener, id, addrs, client.Port, isChosen}, sftp)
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

// serveCommand runs the client's command, or instead if that is not empty.
func (s *Server) serveCommand(ctx context.Context, in io.Reader, meet meeting, instead string) error {
	job, err := newJob()
	if err != nil {
		return err
	}
	trying, giveUp := context.WithCancel(ctx)
	defer giveUp()
	commands := make(chan string, 1)
	m := mux.Start(ctx, mux.Config{
		SlowIn: in, SlowOut: os.Stdout, SlowBitsPerSecond: float64(s.Rate),
		Sinks: [3]io.WriteCloser{mux.Stdin: job.stdin},
		Message: func(body []byte) error {
			msg, err := parseMessage(body)
			if msg.GiveUp {
				giveUp()
			}
			if msg.Run != nil && len(commands) == 0 {
				commands <- string(msg.Run)
			}
			return err
		},
	})
	var conn atomic.Pointer[secure.Conn]
	go func() {
		if c := meet.hold(trying); c != nil {
			warnOfDetour(s.Warn, c, s.Dev)
			conn.Store(c)
			m.Attach(c)
		}
	}()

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
		if output.Wait(); m.Err() == nil {
			job.release()
			m.SendMessage(message{Exit: &exit{status, viewOf(conn.Load())}}.encode())
		}
	}()
	<-m.Done()
	return nil
}
