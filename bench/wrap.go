package bench

import (
	"context"
	"io"
	"net"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/transport"
)

// A Wrapper puts a layer, such as TLS, on a connection before its first byte,
// or refuses the connection with an error. Only the layer's Read and Write are
// used: deadlines and the end of a stream go to the connection beneath. Reports
// count the bytes above the layer.
type Wrapper interface {
	Wrap(ctx context.Context, conn *xdpudt.Conn) (net.Conn, error)
}

// layerBlockBytes bounds a write to a layer, whose bytes are counted only when
// it returns. It is the size of a TLS record.
const layerBlockBytes = 16 << 10

// channel is a connection that is read and written through its layer, if any.
type channel struct {
	*xdpudt.Conn
	layer net.Conn
}

func (c channel) newTap() *transport.Tap { return (*transport.Conn)(c.Conn).NewTap() }

// wrap gives the layer one phase of a test to set itself up.
func wrap(ctx context.Context, w Wrapper, conn *xdpudt.Conn) (c channel, err error) {
	if c.Conn = conn; w == nil {
		return c, nil
	}
	ctx, cancel := context.WithTimeout(ctx, phaseTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = conn.Abort() })()
	c.layer, err = w.Wrap(ctx, conn)
	return c, err
}

func (c channel) Read(p []byte) (int, error) {
	if c.layer != nil {
		return c.layer.Read(p)
	}
	return c.Conn.Read(p)
}

func (c channel) Write(p []byte) (int, error) {
	if c.layer != nil {
		return c.layer.Write(p)
	}
	return c.Conn.Write(p)
}

func (c channel) WriteTo(w io.Writer) (int64, error) {
	if c.layer != nil {
		return io.Copy(w, c.layer)
	}
	return c.Conn.WriteTo(w)
}
