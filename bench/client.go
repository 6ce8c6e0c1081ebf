package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"sync"

	"github.com/xdpudt/xdpudt"
)

// Client runs tests against a Server.
type Client struct {
	Options Options
	Watch   Watch
	// Config sets up the connections, and may be nil. With an Interface and no
	// Fallback, a connection that would go through the kernel fails the test.
	Config *xdpudt.Config
	// FirstPort is the first stream's local port, and the others follow it.
	// Zero picks free ports.
	FirstPort int
	// Wrapper, if set, is applied to every connection. The Server needs its match.
	Wrapper Wrapper
}

// Run runs one test against the server at addr. The report is never nil: after
// an error it holds what was measured until then. Ending ctx stops the test in
// good order, with ErrInterrupted.
//
// Every socket is opened on the calling goroutine, and so in its thread's
// network namespace.
func (c *Client) Run(ctx context.Context, addr string) (*Report, error) {
	s := &session{test: test{watch: c.Watch, isClient: true, report: NewReport()}, firstPort: c.FirstPort, wrapper: c.Wrapper}
	if c.Config != nil {
		s.config = *c.Config
	}
	s.report.Title, s.report.ExtraData = c.Options.Title, c.Options.ExtraData
	defer s.closeEndpoints()
	var err error
	if s.opt, err = c.Options.resolve(); err == nil {
		err = s.connect(ctx, addr)
	}
	if err == nil {
		err = s.measure(ctx)
	}
	return s.report, s.end(ctx, err)
}

// session is a client's test. Each connection has an endpoint, and so a source
// port, of its own, by which a NIC spreads them over its queues.
type session struct {
	test
	firstPort int
	granted   xdpudt.BitRate
	wrapper   Wrapper
	endpoints []*xdpudt.Endpoint
}

func (s *session) open(cfg xdpudt.Config, port int) (*xdpudt.Endpoint, error) {
	var host string
	if cfg.LocalAddr != "" {
		var err error
		if host, _, err = net.SplitHostPort(cfg.LocalAddr); err != nil {
			return nil, err
		}
	}
	endpoint, err := xdpudt.Open(net.JoinHostPort(host, strconv.Itoa(port)), &cfg)
	if err == nil {
		s.endpoints = append(s.endpoints, endpoint)
	}
	return endpoint, err
}

func (s *session) closeEndpoints() {
	var closing sync.WaitGroup
	for _, endpoint := range s.endpoints {
		closing.Go(func() { _ = endpoint.Close() }) // the test's outcome is settled
	}
	closing.Wait()
}

func (s *session) dial(ctx context.Context, endpoint *xdpudt.Endpoint, addr string, opening []byte) (channel, error) {
	conn, err := endpoint.Dial(ctx, addr)
	if err != nil {
		return channel{}, fmt.Errorf("unable to connect to server: %w", err)
	}
	if stats := conn.Stats(); s.config.Interface != "" && !s.config.Fallback && stats.Path != xdpudt.PathXDP {
		return channel{}, fmt.Errorf("traffic to %s would not use AF_XDP on %s: %s (test without --dev, or against a host that is reached through %[2]s)",
			addr, s.config.Interface, stats.FallbackReason)
	}
	c, err := wrap(ctx, s.wrapper, conn)
	if err == nil {
		_, err = c.Write(opening)
	}
	return c, err
}

// connect goes through everything that comes before the data.
func (s *session) connect(ctx context.Context, addr string) error {
	endpoint, err := s.open(s.config, 0)
	if err != nil {
		return err
	}
	conn, err := s.dial(ctx, endpoint, addr, append([]byte(controlMagic), s.opt.version()))
	if err != nil {
		return err
	}
	s.control = newControl(conn, "server", maxServerMessageBytes)
	server := addressOf(conn.RemoteAddr())
	s.report.Start.ConnectingTo = server
	if host, _, err := net.SplitHostPort(addr); err == nil && host != "" {
		s.report.Start.ConnectingTo.Host = host
	}
	if err := s.fitDatagrams(); err != nil {
		return err
	}
	// A server that refuses our version may have closed by now, and reading tells why.
	_ = s.control.send(message{Hello: &s.opt})
	m, err := s.control.expect(ctx, "an answer", func(m message) bool { return m.Welcome != nil && len(m.Welcome.Cookie) == cookieBytes })
	if err != nil {
		if told, refused := errors.AsType[peerError](err); refused && strings.Contains(told.text, "and the server 1:") {
			return fmt.Errorf("the server's release has no -u, and no -S or --dscp for what it sends: upgrade it (%w)", err)
		} else if !refused {
			// This may be no server but a receiver, which after an orderly
			// close would keep the greeting as its file.
			_ = conn.Abort()
		}
		return err
	}
	s.welcomed(m.Welcome)
	s.granted = m.Welcome.Rate
	if err := s.connectStreams(ctx, conn.RemoteAddr().(*net.UDPAddr), m.Welcome.Cookie); err != nil {
		return err
	}
	return s.begin(ctx)
}

// streamConfig returns the Config of a stream to server.
func (s *session) streamConfig(server *net.UDPAddr) (xdpudt.Config, error) {
	cfg := s.config
	cfg.DSCP = cmp.Or(s.opt.DSCP, cfg.DSCP)
	// The handshake fixes the largest window, so a large one must be set now.
	cfg.BufferBytes = max(int(s.opt.WindowBytes), cmp.Or(cfg.BufferBytes, xdpudt.DefaultBufferBytes))
	headers, leastMTU := 40+8+16, 1280 // IP, UDP and UDT
	if server.IP.To4() != nil {
		headers, leastMTU = 20+8+16, 576
	}
	const mostMTU = 9000
	if s.opt.MSS > 0 {
		if s.opt.MSS < leastMTU-headers || s.opt.MSS > mostMTU-headers {
			return cfg, fmt.Errorf("the segment size (-M) must be from %d to %d bytes for %s", leastMTU-headers, mostMTU-headers, server.IP)
		}
		cfg.MTU = s.opt.MSS + headers
	}
	return cfg, nil
}

// connectStreams opens the sockets in turn, and then dials them all at once.
func (s *session) connectStreams(ctx context.Context, server *net.UDPAddr, cookie string) error {
	cfg, err := s.streamConfig(server)
	if err != nil {
		return err
	}
	endpoints := make([]*xdpudt.Endpoint, len(s.conns))
	for i := range endpoints {
		port := 0
		if s.firstPort != 0 {
			port = s.firstPort + i
		}
		if endpoints[i], err = s.open(cfg, port); err != nil {
			return err
		}
	}
	errs := make([]error, len(endpoints))
	var dialing sync.WaitGroup
	for i, endpoint := range endpoints {
		dialing.Go(func() {
			conn, err := s.dial(ctx, endpoint, server.String(), streamHeader(cookie, i))
			if err == nil {
				err = s.attach(i, conn)
			}
			errs[i] = err
		})
	}
	dialing.Wait()
	if err := cmp.Or(errs...); err != nil {
		return s.control.explain(err)
	}
	return nil
}

// measure runs the test and exchanges the totals.
func (s *session) measure(ctx context.Context) error {
	if s.opt.Search {
		return s.search(ctx, s.granted)
	}
	local, err := s.runAndSwap(ctx)
	if err == nil {
		s.report.ServerOutputText, s.report.ServerOutputJSON = s.remote.OutputText, s.remote.OutputJSON
	}
	return s.conclude(local, err)
}
