package xdpudt

import (
	"context"
	"net"

	"github.com/xdpudt/xdpudt/internal/transport"
)

// Dial connects to addr, a host:port, from a port of its own. A name's
// addresses are tried in turn. ctx covers the handshake only.
func Dial(ctx context.Context, addr string, cfg *Config) (*Conn, error) {
	checked, err := checkedConfig(cfg)
	if err != nil {
		return nil, transport.OpError("dial", nil, nil, err)
	}
	c, err := transport.Dial(ctx, addr, checked)
	return (*Conn)(c), err
}

// Endpoint is one UDP port, which can listen and dial at the same time. Its
// connections share a memory limit and a rate cap. It is safe for concurrent use.
type Endpoint transport.Endpoint

func (e *Endpoint) inner() *transport.Endpoint { return (*transport.Endpoint)(e) }

// Open binds addr, a host:port. An empty host means every address of this
// host, and port 0 picks a free port.
func Open(addr string, cfg *Config) (*Endpoint, error) {
	checked, err := checkedConfig(cfg)
	if err != nil {
		return nil, transport.OpError("open", nil, nil, err)
	}
	e, err := transport.Open(context.Background(), addr, checked)
	return (*Endpoint)(e), transport.OpError("open", nil, nil, err)
}

// Addr returns the bound address, a *net.UDPAddr.
func (e *Endpoint) Addr() net.Addr { return e.inner().Addr() }

// Listen starts accepting connections. An endpoint has one listener at a time.
func (e *Endpoint) Listen() (*Listener, error) {
	l, err := e.inner().Listen()
	return (*Listener)(l), err
}

// Dial connects to addr from the endpoint's port.
func (e *Endpoint) Dial(ctx context.Context, addr string) (*Conn, error) {
	c, err := e.inner().Dial(ctx, addr)
	return (*Conn)(c), err
}

// Rendezvous connects to a peer that calls Rendezvous with our address at
// about the same time, which gets both through stateful firewalls. Neither
// listens. It waits until ctx ends, or 30 s if ctx has no deadline.
func (e *Endpoint) Rendezvous(ctx context.Context, addr string) (*Conn, error) {
	c, err := e.inner().Rendezvous(ctx, addr)
	return (*Conn)(c), err
}

// SetMaxRate changes Config.EndpointMaxRate.
func (e *Endpoint) SetMaxRate(rate BitRate) { e.inner().SetMaxRate(rate.bytesPerSecond()) }

// Close aborts every connection and frees the port. Data not yet acknowledged
// is lost; Shutdown delivers it first.
func (e *Endpoint) Close() error { return e.inner().Close() }

// Shutdown closes the listener and every connection, waits until they have
// delivered their data, and frees the port. It reports lost data as Drain
// does, for every connection that the endpoint has had. When ctx ends it
// aborts what is left.
func (e *Endpoint) Shutdown(ctx context.Context) error { return e.inner().Shutdown(ctx) }
