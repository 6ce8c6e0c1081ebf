package bench

import (
	"context"
	"errors"
	"math"
	"os"
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/tool/datagram"
	"github.com/xdpudt/xdpudt/internal/transport"
)

// firstSocket is the number of iperf3's first stream, which scripts look for.
const firstSocket = 5

// stream is one end of a connection that carries data or round trips.
type stream struct {
	index int
	conn  channel
	sends bool
	// headerBytes were written before the payload.
	headerBytes int64
	// A stream of datagrams has a tap, and one of the two users.
	tap      *transport.Tap
	sender   *datagram.Sender
	receiver *datagram.Receiver

	// The stream's goroutine stores these three.
	read, written atomic.Int64
	firstRead     atomic.Pointer[time.Time]

	// The rest belongs to the test's goroutine.
	base, last reading // at the end of the warm-up, and of the latest interval
	extremes   extremes
	ending     ending // zero until the stream has ended
}

// ending is what a stream's goroutine reports when it is done.
type ending struct {
	stream *stream
	at     time.Time
	// starved is the sender's time without data, up to its last write.
	starved time.Duration
	err     error
}

// reading is a stream's counters at one moment.
type reading struct {
	xdpudt.Stats
	payload  int64 // bytes sent once, or read
	acked    int64
	sent     datagram.Sent
	received datagram.Received
}

func (s *stream) socket() int { return firstSocket + s.index }

func (s *stream) reading() reading {
	written := s.written.Load()
	r := reading{Stats: s.conn.Stats(), payload: s.read.Load()}
	switch {
	case s.sender != nil:
		r.sent = s.sender.Sent()
		r.payload = r.sent.Bytes
	case s.receiver != nil:
		r.received = s.receiver.Received()
		r.payload = r.received.Bytes
	case !s.sends:
	case s.conn.layer == nil:
		r.payload, r.acked = max(int64(r.BytesSent)-s.headerBytes, 0), max(int64(r.BytesAcked)-s.headerBytes, 0)
	default: // the connection counts the layer's own bytes too, so this is exact only once drained
		r.acked = max(written-r.SendQueueBytes, s.last.acked)
		r.payload = min(max(r.acked+int64(r.BytesSent-r.BytesAcked), s.last.payload), written)
	}
	return r
}

// configure applies the options that both ends of a data stream share.
func (s *stream) configure(o Options) error {
	if o.WindowBytes > 0 {
		s.conn.SetBufferBytes(int(o.WindowBytes))
	}
	if o.Rate > 0 && s.sends {
		s.conn.SetMaxRate(o.Rate)
	}
	if o.Controller != "" {
		factory, err := cc.Parse(o.Controller)
		if err != nil {
			return err
		}
		s.conn.SetController(factory())
	}
	return nil
}

// send writes the stream's share, and waits until all of it is acknowledged.
func (t *test) send(ctx context.Context, s *stream) ending {
	w := writer{test: t, stream: s}
	if s.conn.layer == nil {
		defer context.AfterFunc(t.stopping, func() { _ = s.conn.SetWriteDeadline(time.Now()) })()
	}
	var err error
	if t.opt.Duration > 0 {
		err = w.writeFor(t.opt.Omit + t.opt.Duration)
	} else if err = w.writeFor(t.opt.Omit); err == nil {
		err = w.write(t.share(s, t.opt.quota()), time.Time{})
	}
	end := ending{at: time.Now(), starved: s.conn.Stats().Limited.Application}
	if err == nil {
		err = s.conn.CloseWrite()
	}
	if err == nil {
		err = s.conn.Flush(ctx)
	}
	// The last byte left a round trip before its acknowledgement came.
	end.at, end.err = latest(end.at, time.Now().Add(-s.conn.Stats().MinRTT)), err
	return end
}

// share returns a stream's part of the bytes or datagrams that end the test. With none, it has no end.
func (t *test) share(s *stream, quota int64) int64 {
	if quota == 0 {
		return math.MaxInt64
	}
	streams := int64(t.opt.Streams)
	return (quota + int64(s.index)%streams) / streams
}

// writer feeds the pattern to a stream.
type writer struct {
	*test
	stream *stream
}

// writeFor writes until the test is d old.
func (w *writer) writeFor(d time.Duration) error {
	if d == 0 {
		return nil
	}
	// At a low rate the connection's queue holds seconds of data. Writing
	// only what the rate has time for ends the test on time.
	n := int64(math.MaxInt64)
	if w.opt.Rate > 0 {
		n = int64(min(math.Ceil(float64(w.opt.Rate)/8*d.Seconds()), maxBytes))
	}
	deadline := w.origin.Add(d)
	if err := w.write(n, deadline); err != nil {
		return err
	}
	select {
	case <-time.After(time.Until(deadline)):
	case <-w.stopping.Done():
	}
	return nil
}

// write writes n bytes, or fewer if the deadline passes or the test is stopped.
func (w *writer) write(n int64, deadline time.Time) error {
	s, block := w.stream, w.opt.BlockBytes
	// A layer does not survive a write that is cut short, so it stops between two.
	between := s.conn.layer != nil && !deadline.IsZero()
	if s.conn.layer != nil {
		block = min(block, layerBlockBytes)
	} else if err := s.conn.SetWriteDeadline(deadline); err != nil {
		return err
	}
	for n > 0 && w.stopping.Err() == nil && (!between || time.Now().Before(deadline)) {
		wrote, err := s.conn.Write(w.pattern.at(s.index, s.written.Load(), int(min(n, block))))
		s.written.Add(int64(wrote))
		n -= int64(wrote)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// sink counts, and perhaps checks, a stream where it lies in the receive buffer.
type sink struct {
	*test
	stream *stream
}

func (k sink) Write(p []byte) (int, error) {
	offset := k.stream.read.Load()
	if offset == 0 {
		k.stream.firstRead.Store(new(time.Now()))
	}
	if k.opt.Verify {
		if err := k.pattern.check(k.stream.index, offset, p); err != nil {
			return 0, err
		}
	}
	k.stream.read.Add(int64(len(p)))
	return len(p), nil
}

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
