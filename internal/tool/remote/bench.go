package remote

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/secure"
)

// WithBench starts a server for one test, which admits only the identity that
// use is given. cfg is that with which use will dial.
func (t Target) WithBench(ctx context.Context, cfg *xdpudt.Config, use func(server netip.AddrPort, id *secure.Identity) error) error {
	t.Settings = t.Line.Settings(ctx)
	l, err := t.login(ctx, Bench)
	if err != nil {
		return err
	}
	defer func() {
		l.await(exitWait)
		l.kill()
	}()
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
	scout := &xdpudt.Config{Network: cfg.Network, DialTimeout: time.Hour}
	listener, err := Ports{}.listen("", scout)
	if err != nil {
		return netip.AddrPort{}, err
	}
	defer listener.Endpoint().Close()
	ctx, cancel := context.WithTimeoutCause(ctx, cmp.Or(cfg.DialTimeout, xdpudt.DefaultDialTimeout), errors.New("no answer"))
	defer cancel()
	conn := meeting{listener, id, l.addrs(), l.server.Port, func(*secure.Conn) bool { return true }}.hold(ctx)
	if conn == nil {
		return netip.AddrPort{}, cmp.Or(context.Cause(ctx), net.ErrClosed)
	}
	return conn.RemoteAddr().(*net.UDPAddr).AddrPort(), nil
}
