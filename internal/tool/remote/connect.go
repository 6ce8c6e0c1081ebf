package remote

import (
	"context"
	"io"
	"iter"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/secure"
)

// dialRetryDelay follows a dial that was refused or reached another host.
const dialRetryDelay = time.Second

// port is one end's UDP port. It accepts connections only while they are wanted.
type port struct {
	*xdpudt.Endpoint
	listener *xdpudt.Listener // nil between attempts
}

func (p *port) number() uint16 { return p.Addr().(*net.UDPAddr).AddrPort().Port() }

// connector tries every way to the peer at once. Both ends dial from the port
// on which they listen, which also opens stateful firewalls for each other.
type connector struct {
	port *port
	id   *secure.Identity
	// peerAddrs may have to wait for a name to resolve.
	peerAddrs func(context.Context) iter.Seq[netip.Addr]
	peerPort  uint16
	// confirm, if not nil, must also accept a connection whose peer has the key.
	confirm func(*secure.Conn) bool
}

// connect returns the first confirmed connection, or nil once ctx ends.
func (c connector) connect(ctx context.Context) *secure.Conn {
	listener := c.port.listener
	c.port.listener = nil
	if listener == nil {
		var err error
		if listener, err = c.port.Listen(); err != nil { // the port is closed
			return nil
		}
	}
	defer listener.Close()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	var (
		dials  sync.WaitGroup
		choose sync.Once
		chosen *secure.Conn
	)
	consider := func(conn *secure.Conn) {
		cancelAbort := context.AfterFunc(ctx, func() { _ = conn.Raw.Abort() })
		if c.confirm == nil || c.confirm(conn) {
			choose.Do(func() {
				if cancelAbort() {
					chosen = conn
				}
				stop()
			})
		}
	}
	dials.Go(func() {
		for addr := range c.peerAddrs(ctx) {
			dials.Go(func() {
				if conn := c.dial(ctx, addr); conn != nil {
					consider(conn)
				}
			})
		}
	})
	_ = c.id.Serve(ctx, listener, consider, func(net.Addr, error) {}) // which ends only with ctx or the port
	stop()
	dials.Wait()
	return chosen
}

func (c connector) dial(ctx context.Context, addr netip.Addr) *secure.Conn {
	for {
		if raw, err := c.port.Dial(ctx, netip.AddrPortFrom(addr, c.peerPort).String()); err == nil {
			if conn, err := c.id.Client(ctx, raw); err == nil {
				return conn
			}
		}
		if !sleep(ctx, dialRetryDelay) {
			return nil
		}
	}
}

// sleep reports whether d passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// Several connections may come about. The client chooses one by its first byte.
func choose(c *secure.Conn) error {
	_, err := c.Write([]byte{baseProtocol})
	return err
}

func isChosen(c *secure.Conn) bool {
	_, err := io.ReadFull(c, make([]byte, 1))
	return err == nil
}
