package xdpudt

import (
	"context"
	"net"

	"github.com/xdpudt/xdpudt/internal/transport"
)

// Listener accepts connections. It implements net.Listener.
type Listener transport.Listener

func (l *Listener) inner() *transport.Listener { return (*transport.Listener)(l) }

// Listen accepts connections on addr, a host:port. An empty host means every
// address of this host, and port 0 picks a free port. The port is freed once
// the listener and all its connections are closed.
func Listen(addr string, cfg *Config) (*Listener, error) {
	checked, err := checkedConfig(cfg)
	if err != nil {
		return nil, transport.OpError("listen", nil, nil, err)
	}
	l, err := transport.Listen(addr, checked)
	return (*Listener)(l), err
}

// Accept waits for the next connection, a *Conn. A failed handshake never
// shows here: an error means that the listener has ended.
func (l *Listener) Accept() (net.Conn, error) {
	c, err := l.AcceptConn(context.Background())
	if err != nil {
		return nil, err
	}
	return c, nil
}

// AcceptConn is Accept with a context and the concrete type.
func (l *Listener) AcceptConn(ctx context.Context) (*Conn, error) {
	c, err := l.inner().Accept(ctx)
	return (*Conn)(c), err
}

// Addr returns the bound address, a *net.UDPAddr.
func (l *Listener) Addr() net.Addr { return l.Endpoint().Addr() }

// Endpoint returns the listener's port, for its statistics or to dial from it.
func (l *Listener) Endpoint() *Endpoint { return (*Endpoint)(l.inner().Endpoint()) }

// Close stops accepting, and aborts the connections that wait for Accept.
// Those already accepted live on.
func (l *Listener) Close() error { return l.inner().Close() }
