package secure

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"github.com/xdpudt/xdpudt"
)

// batchBytes is the most clear text whose records go to the connection in one write.
const batchBytes = 256 << 10

var errCut = errors.New("the encrypted stream was cut short")

// Conn is an encrypted connection. Deadlines and Close go straight to Raw, and
// only the peer's CloseWrite gives io.EOF.
type Conn struct {
	net.Conn
	// Raw is the connection beneath, for its statistics and its ending.
	Raw     *xdpudt.Conn
	tls     *tls.Conn
	records *records
}

func (c *Conn) Read(p []byte) (int, error) { return c.tls.Read(p) }

// Write hands on many records at once. One at a time, each would end in a short
// packet and wake the transport.
func (c *Conn) Write(p []byte) (n int, err error) {
	for n < len(p) {
		batch := p[n:min(n+batchBytes, len(p))]
		if err := c.WriteBuffers(batch); err != nil {
			return n, err
		}
		n += len(batch)
	}
	return n, nil
}

// WriteBuffers hands on the records of all the buffers in one write.
func (c *Conn) WriteBuffers(buffers ...[]byte) (err error) {
	c.records.hold()
	for _, b := range buffers {
		if _, err = c.tls.Write(b); err != nil {
			break
		}
	}
	return errors.Join(err, c.records.release())
}

// ReadFrom sends what r holds, in whole batches if r gives as much.
func (c *Conn) ReadFrom(r io.Reader) (int64, error) {
	return io.CopyBuffer(struct{ io.Writer }{c}, struct{ io.Reader }{r}, make([]byte, batchBytes))
}

// WriteTo writes the peer's stream to w until its end.
func (c *Conn) WriteTo(w io.Writer) (int64, error) { return io.Copy(struct{ io.Writer }{w}, c.tls) }

// CloseWrite ends our stream with a mark that nobody else can make.
func (c *Conn) CloseWrite() error { return c.tls.CloseWrite() }

// records is the connection as crypto/tls sees it.
type records struct {
	net.Conn
	// heard and clear belong to the reader. clear means that the first byte was not TLS.
	heard, clear bool

	mu      sync.Mutex
	held    bool
	pending []byte
}

// Read hides the transport's end of stream, which can be forged, and which
// crypto/tls would accept between any two records.
func (r *records) Read(p []byte) (int, error) {
	n, err := r.Conn.Read(p)
	if !r.heard && n > 0 {
		// crypto/tls would wait for five bytes before it said so.
		const alert, handshake = 21, 22
		if r.heard, r.clear = true, p[0] != alert && p[0] != handshake; r.clear {
			return 0, ErrNoKey
		}
	}
	if errors.Is(err, io.EOF) {
		err = errCut
	}
	return n, err
}

func (r *records) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.held {
		return r.Conn.Write(p)
	}
	r.pending = append(r.pending, p...)
	return len(p), nil
}

func (r *records) hold() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.held = true
}

func (r *records) release() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, err := r.Conn.Write(r.pending)
	r.held, r.pending = false, r.pending[:0]
	return err
}

// SetWriteDeadline ignores the 5 s that crypto/tls allows its end mark, which
// may have to wait longer behind a slow reader.
func (r *records) SetWriteDeadline(time.Time) error { return nil }
