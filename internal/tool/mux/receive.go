package mux

import (
	"errors"
	"fmt"
	"io"
)

// receiver reads one channel.
type receiver struct {
	*Mux
	r       io.Reader
	scratch [headerBytes]byte
	// ordered is true while data, ends and messages come this way.
	ordered bool
	ended   [streams]bool
}

func (m *Mux) receiveControl() {
	control := &receiver{Mux: m, r: m.cfg.ControlIn, ordered: true}
	h, err := readHeader(control.r, &control.scratch)
	if err == nil {
		close(m.heard)
	}
	for err == nil {
		if h.kind == kindMove && control.ordered {
			control.ordered = false
			go m.receiveData(control.ended)
		} else if err = control.take(h); err != nil {
			break
		}
		h, err = readHeader(control.r, &control.scratch)
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = ErrSessionEnded
	}
	m.fail(err)
	if control.ordered {
		m.endRings()
	}
}

func (m *Mux) receiveData(ended [streams]bool) {
	defer m.endRings()
	select {
	case <-m.attached:
	case <-m.Done():
		return
	}
	for data := (&receiver{Mux: m, r: m.dataIn, ordered: true, ended: ended}); ; {
		h, err := readHeader(data.r, &data.scratch)
		if err == nil {
			err = data.take(h)
		}
		if err != nil {
			m.fail(err)
			return
		}
	}
}

func (r *receiver) take(h header) error {
	in, out := r.in[h.stream], &r.out[h.stream]
	open := r.ordered && in != nil && !r.ended[h.stream]
	switch {
	case h.kind == kindHeartbeat:
	case h.kind == kindCredit:
		out.grant()
	case h.kind == kindRefuse:
		out.refuse.Do(func() { close(out.refused) })
	case h.kind == kindData && open:
		r.received.Add(int64(h.bytes))
		return in.fill(r.r, h.bytes)
	case h.kind == kindEnd && open:
		r.ended[h.stream] = true
		in.end(true)
	case h.kind == kindMessage && r.ordered:
		body := make([]byte, h.bytes)
		if _, err := io.ReadFull(r.r, body); err != nil {
			return err
		}
		return r.cfg.Message(body)
	default:
		return fmt.Errorf("%w: kind %d on stream %d is out of turn", ErrFrame, h.kind, h.stream)
	}
	return nil
}

func (m *Mux) endRings() {
	for _, in := range m.in {
		if in != nil {
			in.end(false)
		}
	}
}

// drain writes a stream to its sink. Once that has failed, the rest is discarded.
// A stream that was cut leaves its sink open, lest it pass for a whole one.
func (m *Mux) drain(s Stream, sink io.WriteCloser) {
	var failed error
	owed := 0
	for p := m.in[s].next(0); len(p) > 0; p = m.in[s].next(len(p)) {
		if failed == nil {
			if _, failed = sink.Write(p); failed != nil {
				m.control(kindRefuse, s)
			}
		}
		if owed += len(p); owed >= creditBytes && !m.moved.Load() {
			owed -= creditBytes
			m.control(kindCredit, s)
		}
	}
	if m.in[s].whole {
		_ = sink.Close() // a sink that cares keeps its own errors
	}
}
