package xdpudt

import (
	"context"
	"io"
	"net"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/transport"
	"github.com/xdpudt/xdpudt/internal/udt/buffer"
)

// MaxMessageBytes is the longest message. Small buffers at either end lower it.
const MaxMessageBytes = buffer.MaxMessageBytes

// Conn is a reliable, ordered connection. It implements net.Conn,
// io.ReaderFrom and io.WriterTo, and is safe for concurrent use.
//
// Between two xdpudt ends, io.EOF means that the peer's whole stream has been
// read. Every other ending is a different error.
type Conn transport.Conn

func (c *Conn) inner() *transport.Conn { return (*transport.Conn)(c) }

// LocalAddr returns our end's address, a *net.UDPAddr.
func (c *Conn) LocalAddr() net.Addr { return c.inner().LocalAddr() }

// RemoteAddr returns the peer's address, a *net.UDPAddr. Both addresses stay
// those of the handshake, also if an end moves.
func (c *Conn) RemoteAddr() net.Addr { return c.inner().RemoteAddr() }

// Read reads what has arrived, waiting if that is nothing. In message mode it
// returns one message; if p is too short the error is io.ErrShortBuffer, and
// the message stays queued.
func (c *Conn) Read(p []byte) (int, error) { return c.inner().Read(p) }

// WriteTo writes the peer's stream to w until its end, straight from the
// receive buffer. In message mode each message is one Write.
func (c *Conn) WriteTo(w io.Writer) (int64, error) { return c.inner().WriteTo(w) }

// Write queues p for sending, and waits only while the send buffer is full. In
// message mode p is one message.
func (c *Conn) Write(p []byte) (int, error) { return c.inner().Write(p) }

// WriteBuffers is one Write of several buffers, which share packets.
func (c *Conn) WriteBuffers(bufs ...[]byte) (int64, error) { return c.inner().WriteBuffers(bufs...) }

// ReadFrom sends what r holds, reading it into the pages that make up the send
// buffer. Each Read of r has 32 KiB or more to fill, as with io.Copy. In message
// mode each is one message.
func (c *Conn) ReadFrom(r io.Reader) (int64, error) { return c.inner().ReadFrom(r) }

// MessageOptions say how one message is delivered. The zero value is reliable
// and in order.
type MessageOptions struct {
	// TTL is how long the message is worth sending or retransmitting. Once it has
	// passed the message is dropped whole. Zero means for ever.
	TTL time.Duration
	// Unordered lets the message overtake earlier ones that await a retransmission.
	Unordered bool
}

// WriteMessage queues all of p as one message, or none of it. It needs
// Config.Messages.
func (c *Conn) WriteMessage(p []byte, opt MessageOptions) error {
	return c.inner().WriteMessage(p, opt.TTL, !opt.Unordered)
}

// Flush waits until the peer has acknowledged all written before the call. That
// means that it holds the bytes, not that its application has read them. Close
// ends the wait; a Flush that follows Close waits for the delivery.
func (c *Conn) Flush(ctx context.Context) error { return c.inner().Flush(ctx) }

// Close ends the connection and unblocks every call on it. It sends what the
// windows and the pacer allow, and waits up to 10 ms if that lets all the rest
// leave. What remains, and any retransmission, is left to the background; see
// Shutdown, Drain and Config.CloseWaits. It returns an error if written data is
// known to be lost already. Unread data is discarded, and the peer's further
// writes fail.
func (c *Conn) Close() error { return c.inner().Close() }

// CloseWrite ends our stream after what has been written, and leaves the
// other direction open. A plain UDT peer has no such thing, so with one the
// error is errors.ErrUnsupported.
func (c *Conn) CloseWrite() error { return c.inner().CloseWrite() }

// Shutdown closes the connection and waits for it to end. When ctx ends it
// aborts. Nil means that the peer holds every byte written, and reads io.EOF
// after the last. If the peer is known to have closed without reading them all,
// the error is ErrUnread.
func (c *Conn) Shutdown(ctx context.Context) error { return c.inner().Shutdown(ctx) }

// Abort ends the connection and discards what was not yet delivered. An xdpudt
// peer gets ErrReset, never io.EOF. It may follow Close.
func (c *Conn) Abort() error { return c.inner().Abort() }

// Drain waits until every connection of this process that has been closed has
// finished delivering its data, or until ctx ends. Call it before exiting. It
// reports those that lost data since the previous Drain, unless they were given
// to Shutdown or Abort. A short write to a peer that had closed already, such as a
// TLS alert or HTTP/2's window updates, is not counted as lost: that is 128 last
// bytes, or last writes of up to 128 each that come to an eighth of what the peer sent.
func Drain(ctx context.Context) error { return transport.Drain(ctx) }

// SetDeadline sets both the read and the write deadline.
func (c *Conn) SetDeadline(t time.Time) error { return c.inner().SetDeadline(t) }

// SetReadDeadline makes reads fail with os.ErrDeadlineExceeded from t on, also
// one that is waiting. The zero time means never. The connection stays usable.
func (c *Conn) SetReadDeadline(t time.Time) error { return c.inner().SetReadDeadline(t) }

// SetWriteDeadline is SetReadDeadline for writes. It does not limit the
// delivery of what a Write has accepted.
func (c *Conn) SetWriteDeadline(t time.Time) error { return c.inner().SetWriteDeadline(t) }

// SetMaxRate changes Config.MaxRate for this connection.
func (c *Conn) SetMaxRate(rate BitRate) { c.inner().SetMaxRate(rate.bytesPerSecond()) }

// SetController replaces the congestion controller. Nil selects the default, as
// does a controller that panics as it starts.
func (c *Conn) SetController(controller cc.Controller) {
	if controller == nil {
		controller = cc.Default()
	}
	c.inner().SetController(controller)
}

// SetBufferBytes changes Config.BufferBytes for this connection, to 64 KiB or
// more. The receive buffer cannot grow beyond its size at the handshake.
func (c *Conn) SetBufferBytes(n int) { c.inner().SetBufferBytes(max(n, minBufferBytes)) }

// ObserveArrivals has f called for each data packet that arrives. It runs in
// the connection's loop, so it must be quick and must not call c's methods.
// Nil stops it.
func (c *Conn) ObserveArrivals(f func(Arrival)) {
	if f == nil {
		c.inner().ObserveArrivals(nil)
		return
	}
	c.inner().ObserveArrivals(func(a transport.Arrival) { f(Arrival(a)) })
}
