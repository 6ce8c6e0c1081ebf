package bench

import (
	"errors"
	"io"
	"sync"
	"time"

	"github.com/xdpudt/xdpudt/internal/tool/histogram"
)

// loadedPingGap keeps the round trips from being a load themselves.
const loadedPingGap = time.Millisecond

// roundTrips collects the client's timings.
type roundTrips struct {
	mu              sync.Mutex
	interval, total histogram.Histogram // of nanoseconds
}

func (r *roundTrips) add(d time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.interval.Add(int64(d))
	r.total.Add(int64(d))
}

// take describes one of r's histograms, and empties it.
func (r *roundTrips) take(h *histogram.Histogram) *Latency {
	r.mu.Lock()
	defer r.mu.Unlock()
	l := describeTimes(h)
	*h = histogram.Histogram{}
	return l
}

// describeTimes takes a histogram of nanoseconds.
func describeTimes(h *histogram.Histogram) *Latency {
	micros := func(ns int64) float64 { return float64(ns) / 1e3 }
	return &Latency{
		Samples: h.Count,
		Min:     micros(h.Least), Mean: h.Mean() / 1e3, Max: micros(h.Most),
		P50: micros(h.Quantile(0.5)), P90: micros(h.Quantile(0.9)),
		P99: micros(h.Quantile(0.99)), P999: micros(h.Quantile(0.999)),
	}
}

// ping times one message after another until the test's time is up or, beside
// streams, until they have ended.
func (t *test) ping(s *stream) error {
	size, gap := int(t.opt.BlockBytes), time.Duration(0)
	if t.opt.Latency == LatencyLoaded {
		size, gap = defaultPingBytes, loadedPingGap
	}
	reply := make([]byte, size)
	for {
		offset, sentAt := s.read.Load(), time.Now()
		if _, err := s.conn.Write(t.pattern.at(s.index, offset, size)); err != nil {
			return err
		}
		if _, err := io.ReadFull(s.conn, reply); err != nil {
			return err
		}
		took := time.Since(sentAt)
		t.trips.add(took)
		if err := t.pattern.check(s.index, offset, reply); err != nil {
			return err
		}
		s.read.Add(int64(size))
		if t.stopping.Err() != nil || t.opt.Duration > 0 && time.Since(t.origin) >= t.opt.Omit+t.opt.Duration {
			return s.conn.CloseWrite()
		}
		time.Sleep(gap - took)
	}
}

// echo is the server's half of ping.
func (t *test) echo(s *stream) error {
	buf := make([]byte, maxPingBytes)
	for {
		n, err := s.conn.Read(buf)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			_, err = s.conn.Write(buf[:n])
		}
		if err != nil {
			return err
		}
		s.read.Add(int64(n))
	}
}
