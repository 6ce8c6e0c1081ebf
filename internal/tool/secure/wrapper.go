package secure

import (
	"context"
	"errors"
	"io"
	"net"

	"github.com/xdpudt/xdpudt"
)

// Wrapper secures the connections of a benchmark.
type Wrapper struct {
	// Secure is an Identity's Client or Server.
	Secure func(context.Context, *xdpudt.Conn) (*Conn, error)
	// Refused, if set, is told of each failure.
	Refused func(net.Addr, error)
}

// Wrap implements bench.Wrapper.
func (w Wrapper) Wrap(ctx context.Context, raw *xdpudt.Conn) (net.Conn, error) {
	c, err := w.Secure(ctx, raw)
	if err != nil {
		if w.Refused != nil && ctx.Err() == nil {
			w.Refused(raw.RemoteAddr(), err)
		}
		return nil, err
	}
	return benchConn{c}, nil
}

// benchConn takes the transport's end of stream for the end. A benchmark ends
// its streams so, and compares the counts of bytes afterwards.
type benchConn struct{ net.Conn }

func (c benchConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if errors.Is(err, errCut) {
		err = io.EOF
	}
	return n, err
}
