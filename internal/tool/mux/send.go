package mux

import (
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"
)

// controlFrameBytes keeps frames on the control channel short, for an even rate under a cap.
const controlFrameBytes = 32 << 10

// sendStream is the sending side of a stream.
type sendStream struct {
	credit  atomic.Int64 // bytes that the control channel may still carry
	changed chan struct{}
	refused chan struct{}
	refuse  sync.Once
}

func (o *sendStream) wake() {
	select {
	case o.changed <- struct{}{}:
	default:
	}
}

func (o *sendStream) grant() {
	o.credit.Add(creditBytes)
	o.wake()
}

// Send copies src to the peer's sink and ends the stream, as also after a read
// error. It closes src then, or sooner if the peer's sink fails.
func (m *Mux) Send(s Stream, src io.ReadCloser) {
	finished := make(chan struct{})
	defer close(finished)
	go func() {
		select {
		case <-finished:
		case <-m.out[s].refused:
		}
		_ = src.Close() // it was only read
	}()
	frame := make([]byte, headerBytes+MaxBodyBytes)
	for m.Err() == nil {
		n, err := src.Read(frame[headerBytes:])
		// The header of each piece overwrites the end of the one before.
		for rest := frame[:headerBytes+n]; len(rest) > headerBytes && m.await(s); {
			rest = rest[m.data(s, rest):]
		}
		if err != nil {
			m.ordered(kindEnd, s, nil)
			return
		}
	}
}

// await waits until some of a stream may be sent, or reports that none ever will.
func (m *Mux) await(s Stream) bool {
	o := &m.out[s]
	for !m.moved.Load() && o.credit.Load() == 0 {
		select {
		case <-o.changed:
		case <-o.refused:
			return false
		case <-m.Done():
			return false
		}
	}
	return m.Err() == nil
}

// data sends as much as it may of frame, which begins with room for a header.
func (m *Mux) data(s Stream, frame []byte) (sent int) {
	m.orderMu.Lock()
	defer m.orderMu.Unlock()
	sent = len(frame) - headerBytes
	if m.dataOut == nil {
		sent = int(min(int64(sent), controlFrameBytes, m.out[s].credit.Load()))
		m.out[s].credit.Add(-int64(sent))
		m.pace(sent)
	}
	header{kindData, s, sent}.put(frame)
	m.writeOrdered(frame[:headerBytes+sent])
	m.sent.Add(int64(sent))
	return sent
}

func (m *Mux) pace(bytes int) {
	if m.cfg.ControlBitsPerSecond == 0 {
		return
	}
	// Some of an idle time is made up for, since sleeps run late.
	if earliest := time.Now().Add(-20 * time.Millisecond); m.controlDue.Before(earliest) {
		m.controlDue = earliest
	}
	time.Sleep(time.Until(m.controlDue))
	m.controlDue = m.controlDue.Add(time.Duration(8 * float64(bytes) / m.cfg.ControlBitsPerSecond * float64(time.Second)))
}

// SendMessage passes body, of at most MaxBodyBytes, to the peer's Config.Message.
func (m *Mux) SendMessage(body []byte) { m.ordered(kindMessage, 0, body) }

func (m *Mux) ordered(k kind, s Stream, body []byte) {
	frame := append(make([]byte, headerBytes, headerBytes+len(body)), body...)
	header{k, s, len(body)}.put(frame)
	m.orderMu.Lock()
	defer m.orderMu.Unlock()
	m.writeOrdered(frame)
}

func (m *Mux) writeOrdered(frame []byte) {
	if m.dataOut == nil {
		m.writeControl(frame)
	} else if _, err := m.dataOut.Write(frame); err != nil {
		m.fail(err)
	}
}

// control sends a frame by the control channel, where no stalled data is ahead of it.
func (m *Mux) control(k kind, s Stream) {
	var frame [headerBytes]byte
	header{kind: k, stream: s}.put(frame[:])
	m.writeControl(frame[:])
}

func (m *Mux) writeControl(frame []byte) {
	m.controlMu.Lock()
	defer m.controlMu.Unlock()
	if _, err := m.cfg.ControlOut.Write(frame); err != nil {
		m.fail(fmt.Errorf("%w: %w", ErrSessionEnded, err))
	}
}
