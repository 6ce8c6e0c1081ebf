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
	// initialCreditBytes of each stream may take the control channel unasked. That lets a
	// protocol say hello while the data channel is set up, and fits TCP's first flight.
	initialCreditBytes = 8 << 10
	// windowBytes is what Open adds to that, and creditBytes what one credit does.
	windowBytes = 3 << 20
	creditBytes = 1 << 20

	heartbeatPeriod = 2 * time.Second
)

var (
	// ErrFrame means that the peer broke the format.
	ErrFrame = errors.New("malformed frame")
	// ErrSessionEnded means that the control channel has ended.
	ErrSessionEnded = errors.New("the ssh session has ended")
)

// Config sets up one end.
type Config struct {
	// ControlIn and ControlOut are the control channel.
	ControlIn  io.Reader
	ControlOut io.Writer
	// ControlBitsPerSecond caps the data that we send on it. Zero means no cap.
	ControlBitsPerSecond float64
	// Heartbeats keep both channels from being idle.
	Heartbeats bool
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

	in       [streams]*ringBuffer
	drained  sync.WaitGroup
	attached chan struct{} // closed once dataIn is set
	dataIn   io.Reader
	heard    chan struct{} // closed at the peer's first frame

	// orderMu is held to write data, ends and messages, whichever way they go.
	orderMu    sync.Mutex
	dataOut    io.Writer
	controlDue time.Time // when the cap next allows data
	// controlMu is held to write to the control channel, and is taken second.
	controlMu sync.Mutex

	out            [streams]sendStream
	moved          atomic.Bool
	sent, received atomic.Int64
}

// Start begins to receive. The Mux ends with ctx, or when either channel fails.
// Calls that are blocked in a channel, a source or a sink return when that does.
func Start(ctx context.Context, cfg Config) *Mux {
	m := &Mux{cfg: cfg, attached: make(chan struct{}), heard: make(chan struct{})}
	m.ctx, m.fail = context.WithCancelCause(ctx)
	for s, sink := range cfg.Sinks {
		m.out[s].credit.Store(initialCreditBytes)
		m.out[s].changed, m.out[s].refused = make(chan struct{}, 1), make(chan struct{})
		if sink != nil {
			m.in[s] = newRing()
			m.drained.Go(func() { m.drain(Stream(s), sink) })
		}
	}
	go m.receiveControl()
	go m.heartbeat(func() { m.control(kindHeartbeat, 0) })
	return m
}

// Attach moves what we send to the data channel, and reads that once the peer has moved too.
func (m *Mux) Attach(data io.ReadWriter) {
	m.dataIn = data
	close(m.attached)
	m.orderMu.Lock()
	defer m.orderMu.Unlock()
	m.control(kindMove, 0)
	m.dataOut = data
	m.moved.Store(true)
	for s := range m.out {
		m.out[s].wake()
	}
	go m.heartbeat(func() { m.ordered(kindHeartbeat, 0, nil) })
}

// Open lets bulk data take the control channel, in both directions. One end calls it, once.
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

// Heard is closed when the peer's first frame has come: a heartbeat, or its move.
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

func (m *Mux) heartbeat(send func()) {
	for tick := time.Tick(heartbeatPeriod); m.cfg.Heartbeats; {
		send()
		select {
		case <-tick:
		case <-m.Done():
			return
		}
	}
}
