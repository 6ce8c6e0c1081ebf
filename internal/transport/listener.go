package transport

import (
	"context"
	"errors"
	"net"
	"sync"
)

// Listener accepts connections.
type Listener struct {
	endpoint *Endpoint
	queue    chan *Conn // sent to under the endpoint's lock

	stopOnce sync.Once
	stopped  chan struct{}
	err      error // set before stopped is closed
}

// Listen accepts connections on an endpoint of its own.
func Listen(addr string, cfg *Config) (*Listener, error) {
	e, err := Open(context.Background(), addr, cfg)
	if err != nil {
		return nil, OpError("listen", nil, nil, err)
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
		return nil, OpError("listen", nil, e.Addr(), err)
	}
	e.refs++
	e.listener = &Listener{endpoint: e, queue: make(chan *Conn, min(e.cfg.Backlog, e.cfg.MaxConns)), stopped: make(chan struct{})}
	return e.listener, nil
}

// Accept waits for the next connection.
func (l *Listener) Accept(ctx context.Context) (*Conn, error) {
	select {
	case c := <-l.queue:
		return c, nil
	case <-l.stopped:
		return nil, OpError("accept", nil, l.endpoint.addr, l.err)
	case <-ctx.Done():
		return nil, OpError("accept", nil, l.endpoint.addr, ctx.Err())
	}
}

// Endpoint returns the listener's port.
func (l *Listener) Endpoint() *Endpoint { return l.endpoint }

// Close stops accepting, and aborts the connections that wait for Accept.
func (l *Listener) Close() error {
	if !l.stop(net.ErrClosed) && errors.Is(l.err, net.ErrClosed) {
		return OpError("close", nil, l.endpoint.addr, net.ErrClosed)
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
			case c := <-l.queue:
				_ = c.Abort()
			default:
				e.release()
				return
			}
		}
	})
	return first
}
