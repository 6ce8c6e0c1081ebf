//go:build linux

package main

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/cc"
)

// network is a transport that makes any number of net.Conns.
type network struct {
	listen func() (net.Listener, error)
	dial   func(ctx context.Context, addr string) (net.Conn, error)
}

func (o order) network() (n network, err error) {
	if o.Transport == overTCP {
		n = o.tcp()
	} else if n, err = o.xdpudt(); err != nil {
		return n, err
	}
	if o.TLS {
		return n.secured()
	}
	return n, nil
}

func (o order) tcp() network {
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
		if o.Controller == "" {
			return nil
		}
		return control(raw, func(fd int) error {
			return unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, o.Controller)
		})
	}}
	return network{
		listen: func() (net.Listener, error) { return net.Listen("tcp", o.Local.String()) },
		dial:   func(ctx context.Context, addr string) (net.Conn, error) { return dialer.DialContext(ctx, "tcp", addr) },
	}
}

// xdpudt keeps an endpoint open at both ends, as a node that serves does. So no
// Dial has to attach XDP.
func (o order) xdpudt() (n network, err error) {
	cfg := &xdpudt.Config{MaxRate: o.MaxRate, Tuning: xdpudt.Tuning{Spin: o.Spin, BusyPoll: o.BusyPoll}}
	if o.Transport == overXDP {
		cfg.Interface, cfg.XDPMode = o.Dev, xdpudt.XDPCopy
	}
	if o.Controller != "" {
		if cfg.Controller, err = cc.Parse(o.Controller); err != nil {
			return n, err
		}
	}
	own, err := xdpudt.Open(o.Local.String(), cfg)
	if err != nil {
		return n, err
	}
	dial := func(ctx context.Context, addr string) (*xdpudt.Conn, error) { return xdpudt.Dial(ctx, addr, cfg) }
	if o.OnePort {
		dial = own.Dial
	}
	n.listen = func() (net.Listener, error) { return own.Listen() }
	n.dial = func(ctx context.Context, addr string) (net.Conn, error) {
		conn, err := dial(ctx, addr)
		if err != nil {
			return nil, err
		}
		return conn, nil
	}
	return n, nil
}

// checkPath refuses a figure that a fallback would put in the wrong row.
func (o order) checkPath(conn net.Conn) error {
	if secured, ok := conn.(*tls.Conn); ok {
		conn = secured.NetConn()
	}
	if ours, ok := conn.(*xdpudt.Conn); ok {
		if stats := ours.Stats(); string(stats.Path) != string(o.Transport) {
			return fmt.Errorf("the connection went over %s: %s", stats.Path, stats.FallbackReason)
		}
	}
	return nil
}

func (n network) secured() (network, error) {
	secrets, err := selfSigned()
	return network{
		listen: func() (net.Listener, error) {
			l, err := n.listen()
			return tls.NewListener(l, secrets), err
		},
		dial: func(ctx context.Context, addr string) (net.Conn, error) {
			conn, err := n.dial(ctx, addr)
			return tls.Client(conn, secrets), err
		},
	}, err
}
