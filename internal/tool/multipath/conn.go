// Package multipath carries one byte stream in each direction over two paths:
// ssh's channel, which lasts as long as the session, and a connection over UDP,
// which may come late, be slow, fail and be replaced.
//
// Data frames have stream offsets, and the sender keeps what the receiver has
// not acknowledged. A path always starts from the acknowledged offset, so the
// receiver sees duplicates but never a gap. Each sender uses the path that
// delivers faster; see selector.
//
// Acknowledgements and all other frames go by ssh. That path must therefore
// always be read, so the data on it is under flow control.
package multipath

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"
)

var (
	// ErrFrame means that the peer broke the format.
	ErrFrame = errors.New("malformed frame")
	// ErrTimeout means that neither path brought anything for Config.Timeout.
	ErrTimeout = errors.New("the peer does not answer")
)

// UDPConn is a reliable, encrypted connection over UDP.
type UDPConn interface {
	io.Reader
	// WriteBuffers is one write of several buffers.
	WriteBuffers(...[]byte) error
	Progress() Progress
	// Abort makes reads and writes fail.
	Abort()
}

// Progress has a transport's totals of bytes: those that it was given, that the
// peer's has acknowledged, and that were lost on the way.
type Progress struct{ Written, Acked, Lost int64 }

// Config sets up one end.
type Config struct {
	// SSHIn and SSHOut are ssh's channel.
	SSHIn  io.Reader
	SSHOut io.Writer
	// BitsPerSecond caps the data that we send by ssh. A UDPConn is expected to
	// have the same cap. Zero means none.
	BitsPerSecond float64
	// UDPOnly keeps the stream off ssh. It then waits while there is no UDPConn.
	UDPOnly bool
	// Timeout is how long the peer may be silent, if there is no UDPConn. Zero means for ever.
	Timeout time.Duration
}

// Conn is one end. Its methods are safe for concurrent use, but there may be
// only one reader and one writer.
type Conn struct {
	cfg  Config
	ctx  context.Context
	fail context.CancelCauseFunc

	controlIn     *io.PipeReader
	controlPipe   *io.PipeWriter
	dialRequested signal
	// Each of these wakes one goroutine.
	wakeSSH, wakeMonitor, wakeReader, wakeWriter signal

	mu  sync.Mutex
	udp *udpPath // nil while there is none
	out sender
	in  receiver
	// pending are whole frames for ssh, which go before data.
	pending []byte
	pongDue bool
	// pingSent is zero unless a pong is awaited.
	pingSent time.Time
	// heard is set by each frame, and cleared by keepAlive.
	heard bool
}

// udpPath is a UDPConn with the state of its two goroutines.
type udpPath struct {
	UDPConn
	ctx                  context.Context
	lose                 context.CancelCauseFunc
	wakeSend, wakeIntake signal
	// frameBytes is under Conn.mu.
	frameBytes int64
}

// signal wakes a goroutine, or keeps it from going to sleep.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Start begins to receive. The Conn ends with ctx or with ssh's channel.
func Start(ctx context.Context, cfg Config) *Conn {
	c := &Conn{
		cfg: cfg, dialRequested: newSignal(),
		wakeSSH: newSignal(), wakeMonitor: newSignal(), wakeReader: newSignal(), wakeWriter: newSignal(),
	}
	c.ctx, c.fail = context.WithCancelCause(ctx)
	c.controlIn, c.controlPipe = io.Pipe()
	context.AfterFunc(c.ctx, func() { _ = c.controlPipe.CloseWithError(context.Cause(c.ctx)) })
	c.out.selector.use(pathSSH)
	c.ping()
	go func() { c.fail(c.receiveSSH()) }()
	go func() { c.fail(c.sendSSH()) }()
	go c.monitor()
	if cfg.Timeout > 0 {
		go c.keepAlive()
	}
	return c
}

// await releases the lock until s is raised. It returns an error once ctx has ended.
func (c *Conn) await(ctx context.Context, s signal) error {
	c.mu.Unlock()
	defer c.mu.Lock()
	select {
	case <-s:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Attach moves what we send to conn, and aborts any connection that it
// replaces. The context ends when conn is no longer in use, and has the cause.
func (c *Conn) Attach(conn UDPConn) context.Context {
	u := &udpPath{UDPConn: conn, wakeSend: newSignal(), wakeIntake: newSignal(), frameBytes: firstUDPFrameBytes}
	u.ctx, u.lose = context.WithCancelCause(c.ctx)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.udp != nil {
		c.udp.lose(errors.New("replaced by a new connection"))
	}
	c.udp, c.out.next[pathUDP] = u, 0
	c.out.selector.use(pathUDP)
	go func() { u.lose(c.sendUDP(u)) }()
	go func() {
		err := c.receiveUDP(u)
		if errors.Is(err, ErrFrame) {
			c.fail(err)
		}
		u.lose(err)
	}()
	context.AfterFunc(u.ctx, func() { c.detach(u) })
	return u.ctx
}

func (c *Conn) detach(u *udpPath) {
	u.Abort()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.udp == u {
		c.udp, c.out.open = nil, true
		c.out.selector.use(pathSSH)
		c.wakeSenders()
	}
}

// Open lets ssh carry more than the start of the stream, in both directions.
func (c *Conn) Open() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.out.open = true
	c.queue(kindOpen, nil)
}

// RequestDial makes the peer's DialRequested ready.
func (c *Conn) RequestDial() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.queue(kindDial, nil)
}

// DialRequested is ready after the peer's RequestDial.
func (c *Conn) DialRequested() <-chan struct{} { return c.dialRequested }

// Bytes returns how much of both streams has arrived, by the path that brought it first.
func (c *Conn) Bytes() (overUDP, overSSH int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	overSSH = c.in.FirstOverSSH + c.out.peer.FirstOverSSH
	return c.in.Received + c.out.peer.Received - overSSH, overSSH
}

// Control returns a second stream, for a few bytes that must not wait behind
// the first. It goes by ssh, and must be read without delay.
func (c *Conn) Control() io.ReadWriter { return control{c.controlIn, c} }

type control struct {
	io.Reader
	conn *Conn
}

func (w control) Write(p []byte) (int, error) {
	w.conn.mu.Lock()
	defer w.conn.mu.Unlock()
	w.conn.queue(kindControl, p)
	return len(p), nil
}

func (c *Conn) queue(k kind, body []byte) {
	c.pending = append(header{kind: k, bytes: len(body)}.append(c.pending), body...)
	c.wakeSSH.raise()
}

func (c *Conn) ping() {
	if c.pingSent.IsZero() {
		c.pingSent = time.Now()
		c.queue(kindPing, nil)
	}
}

// keepAlive counts ticks and not time, so that our own suspension is not taken
// for the peer's silence.
func (c *Conn) keepAlive() {
	const ticksPerTimeout = 8
	for silent := 0; c.sleep(c.cfg.Timeout / ticksPerTimeout); {
		c.mu.Lock()
		silent++
		if c.heard {
			c.heard, silent = false, 0
		}
		if silent >= ticksPerTimeout && c.udp == nil {
			c.fail(ErrTimeout)
		}
		c.ping()
		c.mu.Unlock()
	}
}

// sleep reports whether the Conn is still alive.
func (c *Conn) sleep(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-c.ctx.Done():
		return false
	}
}
