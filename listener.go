package xdpudt

import (
	"context"
	"errors"
	"net"
	"sync"
)

// Listener accepts connections. It implements net.Listener.
type Listener struct {
	endpoint *Endpoint
	backlog  chan *Conn // sent to under the endpoint's lock

	stopOnce sync.Once
	stopped  chan struct{}
	err      error // set before stopped is closed
}

// Listen accepts connections on addr, a host:port. An empty host means every
// address of this host, and port 0 picks a free port. The port is freed once
// the listener and all its connections are closed.
func Listen(addr string, cfg *Config) (*Listener, error) {
	e, err := open(context.Background(), addr, cfg)
	if err != nil {
		return nil, opError("listen", nil, nil, err)
	}
	defer e.disown()
	return e.Listen()
}

// Listen starts accepting connections. An endpoint has one listener at a time.
func (e *Endpoint) Listen() (*Listener, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	err := e.err
	if err == nil && e.listener != nil {
		err = errors.New("the endpoint has a listener already (close that first)")
	}
	if err != nil {
		return nil, opError("listen", nil, e.Addr(), err)
	}
	e.holds++
	e.listener = &Listener{endpoint: e, backlog: make(chan *Conn, min(e.cfg.Backlog, e.cfg.MaxConns)), stopped: make(chan struct{})}
	return e.listener, nil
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
	select {
	case c := <-l.backlog:
		return c, nil
	case <-l.stopped:
		return nil, opError("accept", nil, l.Addr(), l.err)
	case <-ctx.Done():
		return nil, opError("accept", nil, l.Addr(), ctx.Err())
	}
}

// Addr returns the bound address, a *net.UDPAddr.
func (l *Listener) Addr() net.Addr { return l.endpoint.Addr() }

// Endpoint returns the listener's port, for its statistics or to dial from it.
func (l *Listener) Endpoint() *Endpoint { return l.endpoint }

// Close stops accepting, and aborts the connections that wait for Accept.
// Those already accepted live on.
func (l *Listener) Close() error {
	if !l.stop(net.ErrClosed) && errors.Is(l.err, net.ErrClosed) {
		return opError("close", nil, l.Addr(), net.ErrClosed)
	}
	return nil
}

// stop reports whether the listener was still running.
func (l *Listener) stop(reason error) (first bool) {
	l.stopOnce.Do(func() {
		first = true
		e := l.endpoint
		e.mu.Lock()
		e.listener = nil
		e.mu.Unlock()
		l.err = reason
		close(l.stopped)
		for {
			select {
			case c := <-l.backlog:
				_ = c.Abort()
			default:
				e.release()
				return
			}
		}
	})
	return first
}
