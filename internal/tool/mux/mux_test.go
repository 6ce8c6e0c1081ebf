package mux

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"runtime"
	"testing"
	"testing/synctest"
	"time"
)

// sink keeps what it is given, once its gate is open.
type sink struct {
	data   bytes.Buffer
	gate   chan struct{}
	closed bool
}

func (s *sink) Write(p []byte) (int, error) {
	if s.gate != nil {
		<-s.gate
	}
	return s.data.Write(p)
}

func (s *sink) Close() error { s.closed = true; return nil }

// pair is a sender of stdout and stderr, and their receiver.
type pair struct {
	from, to       *Mux
	stdout, stderr sink
	control        net.Conn
	t              *testing.T
}

func newPair(t *testing.T, bitsPerSecond float64) *pair {
	a, b := net.Pipe()
	p := &pair{control: a, t: t}
	t.Cleanup(func() { a.Close() })
	p.from = Start(t.Context(), Config{ControlIn: a, ControlOut: a, ControlBitsPerSecond: bitsPerSecond})
	p.to = Start(t.Context(), Config{ControlIn: b, ControlOut: b, Sinks: [...]io.WriteCloser{Stdout: &p.stdout, Stderr: &p.stderr}})
	return p
}

func (p *pair) send(s Stream, data []byte) { go p.from.Send(s, io.NopCloser(bytes.NewReader(data))) }

func (p *pair) move() {
	a, b := net.Pipe()
	p.t.Cleanup(func() { a.Close() })
	go p.from.Attach(a)
	p.to.Attach(b)
}

func random(seed uint64, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed)}).Read(data) // it never fails
	return data
}

func TestStreamsSurviveAMoveAtAnyTime(t *testing.T) {
	for seed := range uint64(6) {
		synctest.Test(t, func(t *testing.T) {
			rng := rand.New(rand.NewPCG(seed, 0))
			stdout, stderr := random(seed, rng.IntN(2*ringBytes)), random(seed+1, rng.IntN(3*initialCreditBytes))
			p := newPair(t, 0)
			p.send(Stdout, stdout)
			p.send(Stderr, stderr)
			if seed%3 != 0 {
				p.to.Open()
			}
			if seed%3 != 1 {
				for moment := rng.Int64N(int64(len(stdout)) + 1); seed%3 == 2 && p.to.received.Load() < moment; {
					runtime.Gosched()
				}
				p.move()
			}
			p.to.Drain()
			if !bytes.Equal(p.stdout.data.Bytes(), stdout) || !bytes.Equal(p.stderr.data.Bytes(), stderr) || !p.stdout.closed || !p.stderr.closed {
				t.Errorf("seed %d: got %d of %d and %d of %d bytes: %v", seed, p.stdout.data.Len(), len(stdout), p.stderr.data.Len(), len(stderr), p.to.Err())
			}
		})
	}
}

func TestAStalledSinkHidesNeitherTheOtherNorADeath(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPair(t, 0)
		p.stdout.gate = make(chan struct{})
		p.to.Open()
		p.send(Stdout, make([]byte, 2*ringBytes))
		time.Sleep(time.Hour)
		p.send(Stderr, []byte("still here"))
		synctest.Wait()
		if got := p.stderr.data.String(); got != "still here" {
			t.Errorf("standard error is %q", got)
		}
		p.control.Close()
		synctest.Wait()
		if !errors.Is(p.to.Err(), ErrSessionEnded) {
			t.Errorf("the receiver's error is %v", p.to.Err())
		}
		close(p.stdout.gate)
		if p.to.Drain(); p.stdout.closed || p.stdout.data.Len() != initialCreditBytes+windowBytes {
			t.Errorf("the cut stream has %d bytes, and closed is %v", p.stdout.data.Len(), p.stdout.closed)
		}
	})
}

func TestTheControlChannelKeepsToTheCap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, began := newPair(t, 8e6), time.Now()
		p.to.Open()
		p.from.Send(Stdout, io.NopCloser(bytes.NewReader(make([]byte, 1e6))))
		if took := time.Since(began); took < 900*time.Millisecond || took > time.Second {
			t.Errorf("1 MB at 8 Mbit/s took %v", took)
		}
	})
}

func FuzzFrames(f *testing.F) {
	f.Add([]byte("\x01\x01\x00\x00\x00\x02hi\x04\x00\x00\x00\x00\x00\x05\x00\x00\x00\x00\x00"), []byte("\x07\x00\x00\x00\x00\x01x\x02\x01\x00\x00\x00\x00"))
	f.Add([]byte("\x01\x01\xff\xff\xff\xff"), []byte{})
	f.Add([]byte("\x02\x01\x00\x00\x00\x00\x01\x01\x00\x00\x00\x01x"), []byte{})
	f.Fuzz(func(t *testing.T, control, data []byte) {
		var out sink
		m := Start(context.Background(), Config{
			ControlIn: bytes.NewReader(control), ControlOut: io.Discard, Sinks: [3]io.WriteCloser{Stdout: &out},
			Message: func([]byte) error { return nil },
		})
		m.Attach(struct {
			io.Reader
			io.Writer
		}{bytes.NewReader(data), io.Discard})
		<-m.Done()
		if m.Drain(); out.data.Len() > max(len(control)+len(data)-headerBytes, 0) {
			t.Errorf("%d bytes came of %d and %d", out.data.Len(), len(control), len(data))
		}
	})
}
