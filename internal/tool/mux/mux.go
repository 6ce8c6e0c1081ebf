package mux

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// openingBytes of each stream may take the slow channel unasked. That lets a
	// protocol say hello while the fast one is set up, and fits TCP's first flight.
	openingBytes = 8 << 10
	// windowBytes is what Open adds to that, and creditBytes what one credit does.
	windowBytes = 3 << 20
	creditBytes = 1 << 20

	beatPeriod = 2 * time.Second
)

var (
	// ErrFrame means that the peer broke the format.
	ErrFrame = errors.New("malformed frame")
	// ErrLifeline means that the slow channel has ended.
	ErrLifeline = errors.New("the ssh session has ended")
)

// Config sets up one end.
type Config struct {
	// SlowIn and SlowOut are the slow channel.
	SlowIn  io.Reader
	SlowOut io.Writer
	// SlowBitsPerSecond caps the data that we send on it. Zero means no cap.
	SlowBitsPerSecond float64
	// Sinks get the streams that the peer sends, and are closed at their end.
	// The others are nil.
	Sinks [streams]io.WriteCloser
	// Message is called for each of the peer's, in order with its data. An error
	// ends the Mux.
	Message func([]byte) error
}

// Mux is one end. Its methods are safe for concurrent use.
type Mux struct {
	cfg  Config
	ctx  context.Context
	fail context.CancelCauseFunc

	in       [streams]*spool
	drained  sync.WaitGroup
	attached chan struct{} // closed once fastIn is set
	fastIn   io.Reader
	heard    chan struct{} // closed at the peer's first frame

	// orderMu is held to write data, ends and messages, whichever way they go.
	orderMu sync.Mutex
	fastOut io.Writer
	slowDue time.Time // when the cap next allows data
	// slowMu is held to write to the slow channel, and is taken second.
	slowMu sync.Mutex

	out            [streams]outlet
	moved          atomic.Bool
	sent, received atomic.Int64
}

// Start begins to receive. The Mux ends with ctx, or when either channel fails.
// Calls that are blocked in a channel, a source or a sink return when that does.
func Start(ctx context.Context, cfg Config) *Mux {
	m := &Mux{cfg: cfg, attached: make(chan struct{}), heard: make(chan struct{})}
	m.ctx, m.fail = context.WithCancelCause(ctx)
	for s, sink := range cfg.Sinks {
		m.out[s].credit.Store(openingBytes)
		m.out[s].news, m.out[s].refused = make(chan struct{}, 1), make(chan struct{})
		if sink != nil {
			m.in[s] = newSpool()
			m.drained.Go(func() { m.drain(Stream(s), sink) })
		}
	}
	go m.receiveSlow()
	go m.beat(func() { m.control(kindBeat, 0) })
	return m
}

// Attach moves what we send to the fast channel, and reads that once the peer has moved too.
func (m *Mux) Attach(fast io.ReadWriter) {
	m.fastIn = fast
	close(m.attached)
	m.orderMu.Lock()
	defer m.orderMu.Unlock()
	m.control(kindMove, 0)
	m.fastOut = fast
	m.moved.Store(true)
	for s := range m.out {
		m.out[s].wake()
	}
	go m.beat(func() { m.ordered(kindBeat, 0, nil) })
}

// Open lets bulk data take the slow channel, in both directions. One end calls it, once.
func (m *Mux) Open() {
	for s, sink := range m.cfg.Sinks {
		for range windowBytes / creditBytes {
			if sink != nil {
				m.control(kindCredit, Stream(s))
			} else {
				m.out[s].grant()
			}
		}
	}
}

// Heard is closed when the peer's first frame has come, which it sends as it starts.
func (m *Mux) Heard() <-chan struct{} { return m.heard }

// Done is closed when the Mux has ended.
func (m *Mux) Done() <-chan struct{} { return m.ctx.Done() }

// Err returns why the Mux has ended, or nil.
func (m *Mux) Err() error { return context.Cause(m.ctx) }

// Drain waits until the sinks have been given all that will arrive. That takes
// the end of their streams, or of the channel that carries them.
func (m *Mux) Drain() { m.drained.Wait() }

// Bytes returns how much data this end has sent and received.
func (m *Mux) Bytes() (sent, received int64) { return m.sent.Load(), m.received.Load() }

func (m *Mux) beat(send func()) {
	for tick := time.Tick(beatPeriod); ; {
		send()
		select {
		case <-tick:
		case <-m.Done():
			return
		}
	}
}
