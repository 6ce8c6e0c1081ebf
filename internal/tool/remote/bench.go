package remote

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/secure"
)

// WithBench starts a server for one test, which admits only the identity that
// use is given. cfg is that with which use will dial. Where it names no local
// address or IP version, it is given ssh's.
func (t Target) WithBench(ctx context.Context, cfg *xdpudt.Config, use func(server netip.AddrPort, id *secure.Identity) error) error {
	t.settings, _ = t.SSH.Settings(ctx, t.loginLine(Bench), os.DevNull) // if that fails, the login says why
	s, err := t.start(ctx, Bench)
	if err != nil {
		return err
	}
	l := s.login
	defer l.kill()
	if err := s.require(ctx); err != nil {
		return err
	}
	defer l.await()
	if l.server.Error != "" {
		return t.remoteError(l.server.Error)
	}
	cfg.Network = cmp.Or(cfg.Network, t.udpNetwork())
	if cfg.LocalAddr == "" {
		host, err := t.bindHost(ctx, l.server)
		if err != nil {
			return fmt.Errorf("cannot bind UDP as ssh would: %w", err)
		}
		if host != "" {
			cfg.LocalAddr = net.JoinHostPort(host, "0")
		}
	}
	key := secure.NewKey()
	id, err := secure.Pin(key, l.server.Key)
	if err != nil {
		return err
	}
	// The server dials nobody, so the port only fills the field.
	if err := (hello{Key: key.Public(), Port: l.server.Port}).send(l.out); err != nil {
		return err
	}
	server, err := l.find(ctx, id, cfg)
	if err != nil {
		return fmt.Errorf("UDP does not get through to %s (port %d): %w; open some UDP ports there and name them with --ports",
			t.Line.Host, l.server.Port, err)
	}
	return use(server, id)
}

// find returns the first address at which the server proves itself.
func (l *login) find(ctx context.Context, id *secure.Identity, cfg *xdpudt.Config) (netip.AddrPort, error) {
	host, _, _ := net.SplitHostPort(cfg.LocalAddr) // none means any
	port, err := Ports{}.listen(host, &xdpudt.Config{Network: cfg.Network, DialTimeout: time.Hour})
	if err != nil {
		return netip.AddrPort{}, err
	}
	defer port.Close()
	ctx, cancel := context.WithTimeoutCause(ctx, cmp.Or(cfg.DialTimeout, xdpudt.DefaultDialTimeout), errors.New("no answer"))
	defer cancel()
	conn := connector{port: port, id: id, peerAddrs: l.serverAddrs, peerPort: l.server.Port}.connect(ctx)
	if conn == nil {
		return netip.AddrPort{}, cmp.Or(context.Cause(ctx), net.ErrClosed)
	}
	return conn.RemoteAddr().(*net.UDPAddr).AddrPort(), nil
}
