// Package benchmetrics serves a bench server's tests and endpoint to Prometheus.
//
// No label holds anything that a client chooses, so the number of series is fixed.
package benchmetrics

import (
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/xdpudt/xdpudt/bench"
	"github.com/xdpudt/xdpudt/metrics"
)

// The values of the labels. A direction is as the server sees it.
const (
	streams, datagrams, search = "stream", "datagram", "search"
	send, receive              = "send", "receive"
)

// Server is a bench.SearchObserver that counts what it passes on to another.
type Server struct {
	bench.SearchObserver
	registry *prometheus.Registry

	refused                                            prometheus.Counter
	tests, bytes, arrived, lost, reordered, duplicates *prometheus.CounterVec
	lastRate, lastLoss, lastJitter, lastEnd            *prometheus.GaugeVec

	mu      sync.Mutex
	running map[*bench.Report]bool
}

// New returns a server of the endpoint's metrics and of the tests that it observes.
func New(endpoint metrics.Source, next bench.SearchObserver) *Server {
	s := &Server{SearchObserver: next, registry: prometheus.NewRegistry(), running: map[*bench.Report]bool{}}
	s.registry.MustRegister(metrics.NewCollector(endpoint, nil), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	const prefix = "xdpudt_bench_"
	with := promauto.With(s.registry)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return with.NewCounterVec(prometheus.CounterOpts{Name: prefix + name + "_total", Help: help}, labels)
	}
	gauge := func(name, help string) *prometheus.GaugeVec {
		return with.NewGaugeVec(prometheus.GaugeOpts{Name: prefix + "last_" + name, Help: help}, []string{"kind", "direction"})
	}
	with.NewGaugeFunc(prometheus.GaugeOpts{Name: prefix + "running_tests", Help: "Tests under way."}, func() float64 {
		s.mu.Lock()
		defer s.mu.Unlock()
		return float64(len(s.running))
	})
	s.tests = counter("tests", "Tests that started and have ended.", "kind", "result")
	s.refused = with.NewCounter(prometheus.CounterOpts{Name: prefix + "refused_tests_total", Help: "Tests that were refused, or failed before they started."})
	s.bytes = counter("bytes", "Payload of stream and datagram tests, counted at each interval.", "kind", "direction")
	s.arrived = counter("arrived_datagrams", "Datagrams of ended tests that arrived.", "direction")
	s.lost = counter("lost_datagrams", "Datagrams of ended tests that were lost.", "direction", "place")
	s.reordered = counter("reordered_datagrams", "Datagrams of ended tests that came out of order.", "direction")
	s.duplicates = counter("duplicate_datagrams", "Datagrams of ended tests that came again.", "direction")
	s.lastRate = gauge("bytes_per_second", "Payload that arrived in the latest good test.")
	s.lastLoss = gauge("loss_ratio", "Share of packets lost in the latest good test.")
	s.lastJitter = gauge("jitter_seconds", "Jitter in the latest good datagram test.")
	s.lastEnd = gauge("end_timestamp_seconds", "When the latest good test ended.")

	// A counter that first appears with a value would hide that rise from rate().
	for _, kind := range []string{streams, datagrams, search} {
		s.tests.WithLabelValues(kind, "ok")
		s.tests.WithLabelValues(kind, "failed")
	}
	for _, direction := range []string{send, receive} {
		s.bytes.WithLabelValues(streams, direction)
		s.bytes.WithLabelValues(datagrams, direction)
		s.countDatagrams(direction, new(bench.DatagramTotals), 0, 0)
	}
	return s
}

// Listen serves /metrics on a TCP address, until stop is called.
func (s *Server) Listen(addr string) (_ net.Addr, stop func() error, err error) {
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, nil, fmt.Errorf("--metrics: %w", err)
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(s.registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8}))
	server := &http.Server{Handler: mux, ReadTimeout: 10 * time.Second, WriteTimeout: 10 * time.Second, IdleTimeout: 5 * time.Minute}
	go func() { _ = server.Serve(listener) }() // it retries whatever stop did not cause
	return listener.Addr(), server.Close, nil
}

func kindOf(r *bench.Report) string {
	switch {
	case r.XDPUDT.Search != nil:
		return search
	case r.Start.TestStart.Protocol == "UDP":
		return datagrams
	}
	return streams
}

func directionOf(sends bool) string {
	if sends {
		return send
	}
	return receive
}

// add leaves out a negative count, which a client's totals could hold.
func add(to *prometheus.CounterVec, n int64, labels ...string) {
	to.WithLabelValues(labels...).Add(float64(max(n, 0)))
}

// Started implements bench.Observer.
func (s *Server) Started(r *bench.Report) {
	s.mu.Lock()
	s.running[r] = true
	s.mu.Unlock()
	s.SearchObserver.Started(r)
}

// Measured implements bench.Observer.
func (s *Server) Measured(r *bench.Report, i *bench.Interval) {
	for _, stream := range i.Streams {
		add(s.bytes, stream.Bytes, kindOf(r), directionOf(stream.Sender))
	}
	s.SearchObserver.Measured(r, i)
}

// Ended implements bench.Observer.
func (s *Server) Ended(r *bench.Report) {
	defer s.SearchObserver.Ended(r)
	s.mu.Lock()
	started := s.running[r]
	delete(s.running, r)
	s.mu.Unlock()
	switch {
	case !started:
		s.refused.Inc()
		return
	case r.Error != "":
		add(s.tests, 1, kindOf(r), "failed")
	default:
		defer add(s.tests, 1, kindOf(r), "ok") // last, so that who sees it sees the results
	}
	if len(r.End.Streams) > 0 {
		s.record(r, directionOf(r.Start.TestStart.Reverse == 1), r.End.SumReceived, r.XDPUDT.Direction)
	}
	if back := r.XDPUDT.BidirReverse; back != nil {
		s.record(r, send, *r.End.SumReceivedBidirReverse, *back)
	}
}

func (s *Server) record(r *bench.Report, direction string, received bench.Transfer, d bench.Direction) {
	if d.DatagramTotals != nil {
		s.countDatagrams(direction, d.DatagramTotals, received.OutOfOrder, d.Duplicates)
	}
	if r.Error != "" {
		return
	}
	s.lastRate.WithLabelValues(kindOf(r), direction).Set(received.BitsPerSecond / 8)
	s.lastLoss.WithLabelValues(kindOf(r), direction).Set(d.LostPercent / 100)
	s.lastEnd.WithLabelValues(kindOf(r), direction).SetToCurrentTime()
	if d.DatagramTotals != nil {
		s.lastJitter.WithLabelValues(datagrams, direction).Set(received.JitterMS / 1e3)
	}
}

func (s *Server) countDatagrams(direction string, d *bench.DatagramTotals, reordered, duplicates int64) {
	add(s.arrived, d.Received, direction)
	add(s.lost, d.LostInSender, direction, "sender")
	add(s.lost, d.LostOnPath, direction, "path")
	add(s.lost, d.LostInReceiver, direction, "receiver")
	add(s.reordered, reordered, direction)
	add(s.duplicates, duplicates, direction)
}
