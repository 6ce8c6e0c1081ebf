//go:build linux

package main

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/lab/libudt"
)

const (
	workerArgument = "-worker"
	// blockBytes is the size of each Write and Read, and iperf3's too.
	blockBytes = 128 << 10
	pingBytes  = 64
	// windowBytes is the tuned buffer of libudt and quic-go: five times the
	// bandwidth-delay product of the wan mode.
	windowBytes = 64 << 20
)

// watch is Sink with the arrival times. The other jobs are the libudt peer's.
const watch libudt.Job = "watch"

// setup is how a contender's connection is made.
type setup struct {
	Transport      transport
	ToKernel       bool // the listener uses kernel UDP instead
	Controller     string
	Spin, BusyPoll bool
	MaxRate        xdpudt.BitRate
	// LibudtBufferBytes is zero for the library's defaults.
	LibudtBufferBytes int
	// DatagramBytes is the raw blast's UDP payload. Zero fills the MTU.
	DatagramBytes int
	// RawCopies has the raw blast copy its payload once at each end.
	RawCopies bool
	TLS       bool
	// OnePort dials every connection from the same Endpoint.
	OnePort bool
	// Computing, if set, gives each process one P. The end with that job shares it with a goroutine that never waits.
	Computing libudt.Job
	// Conns and AnswerBytes size a storage node's jobs.
	Conns       int
	AnswerBytes int64
}

// order is what one worker process is to do.
type order struct {
	setup
	Job           libudt.Job
	Duration      time.Duration
	Dev           string
	Local, Remote netip.AddrPort
	PeerMAC       net.HardwareAddr
}

func (o order) dials() bool { return o.Remote.IsValid() }

type report struct {
	libudt.Result
	// Gaps between arrivals, in nanoseconds: mean, p1, p50, p99 and longest.
	Gaps []float64
	// PerSecond counts a node's operations, and Times are their p50 and p99 in nanoseconds.
	PerSecond float64
	Times     []float64
}

// serveIfWorker turns this process into a netlab.Worker if it was started as one.
func serveIfWorker() {
	if len(os.Args) != 3 || os.Args[1] != workerArgument {
		return
	}
	var o order
	if err := json.Unmarshal([]byte(os.Args[2]), &o); err != nil {
		die(err)
	}
	go func() {
		r, err := o.carryOut()
		if err == nil {
			err = json.NewEncoder(os.Stdout).Encode(r)
		}
		if err != nil {
			die(err)
		}
	}()
	_, _ = io.Copy(io.Discard, os.Stdin)
	os.Exit(0)
}

func die(err error) {
	fmt.Fprintln(os.Stderr, err)
	os.Exit(1)
}

func ready() { fmt.Println("ready") }

func randomBytes(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b) // which never fails
	return b
}

func (o order) carryOut() (report, error) {
	if o.Conns > 0 || o.AnswerBytes > 0 {
		return o.actAsNode()
	}
	s, err := o.connect()
	if err != nil {
		return report{}, err
	}
	if o.Computing != "" {
		runtime.GOMAXPROCS(1)
	}
	if o.Computing == o.Job {
		go compute()
	}
	switch o.Job {
	case libudt.Blast:
		return blast(s, o.Duration)
	case libudt.Sink:
		return sink(s, o.Duration)
	case libudt.Ping:
		return ping(s, o.Duration)
	case libudt.Echo:
		return report{}, echo(s)
	case watch:
		return watchArrivals(s, o.Duration)
	}
	return report{}, fmt.Errorf("unknown job %q", o.Job)
}

func (o order) actAsNode() (report, error) {
	n, err := o.network()
	if err != nil {
		return report{}, err
	}
	var l net.Listener
	if !o.dials() {
		if l, err = n.listen(); err != nil {
			return report{}, err
		}
	}
	ready()
	switch o.Job {
	case ask:
		return o.ask(n)
	case fetch:
		return o.fetch(n)
	case heartbeat:
		return o.heartbeat(n)
	case answer:
		return report{}, answerAll(l)
	case call:
		return o.call(n)
	case serveGRPC:
		return report{}, o.serveGRPC(l)
	case lead:
		return o.lead(n)
	case follow:
		_, err := startRaft(n, l)
		return report{}, err
	}
	return report{}, fmt.Errorf("unknown job %q", o.Job)
}

// compute hashes until the process is stopped.
func compute() {
	for block := randomBytes(blockBytes); ; {
		sum := sha256.Sum256(block)
		copy(block, sum[:])
	}
}

// blast sends until the process is stopped, and reports after d.
func blast(s stream, d time.Duration) (r report, err error) {
	block := randomBytes(blockBytes)
	go func() {
		for {
			if _, err := s.Write(block); err != nil {
				die(err)
			}
		}
	}()
	time.Sleep(d)
	if s.packets != nil {
		r.Sent, r.Resent, err = s.packets()
	}
	return r, err
}

// sink reads until the process is stopped, and reports what came within d of
// the first read.
func sink(s io.Reader, d time.Duration) (r report, err error) {
	block := make([]byte, blockBytes)
	if _, err := s.Read(block); err != nil {
		return r, err
	}
	start := time.Now()
	var total atomic.Int64
	go func() {
		for {
			n, err := s.Read(block)
			if err != nil {
				die(err)
			}
			total.Add(int64(n))
		}
	}()
	time.Sleep(d)
	r.Bytes, r.Seconds = total.Load(), time.Since(start).Seconds()
	return r, nil
}

func ping(s stream, d time.Duration) (r report, err error) {
	data := make([]byte, pingBytes)
	for start, end := time.Now(), time.Now().Add(d); r.RoundTrips == nil || start.Before(end); start = time.Now() {
		if _, err := s.Write(data); err != nil {
			return r, err
		}
		if _, err := io.ReadFull(s, data); err != nil {
			return r, err
		}
		r.RoundTrips = append(r.RoundTrips, time.Since(start))
	}
	return r, nil
}

func echo(s stream) error {
	for data := make([]byte, pingBytes); ; {
		if _, err := io.ReadFull(s, data); err != nil {
			return err
		}
		if _, err := s.Write(data); err != nil {
			return err
		}
	}
}

// watchArrivals measures payload and gaps by the XDP stamps, after the first
// fifth of d, in which the controller starts.
func watchArrivals(s stream, d time.Duration) (r report, err error) {
	conn, ok := s.ReadWriter.(*xdpudt.Conn)
	if !ok {
		return r, errors.New("only xdpudt has arrival stamps")
	}
	if _, err := sink(s, d/5); err != nil {
		return r, err
	}
	stats := conn.Stats()
	var (
		mu    sync.Mutex
		last  xdpudt.Arrival
		span  time.Duration
		bytes int64
		gaps  = make([]time.Duration, 0, int(d.Seconds()*200e3))
	)
	conn.ObserveArrivals(func(a xdpudt.Arrival) {
		mu.Lock()
		defer mu.Unlock()
		if last.Kernel != 0 {
			gaps, span = append(gaps, a.Kernel-last.Kernel), span+a.Kernel-last.Kernel
			bytes += int64(a.Bytes - (stats.MTU - stats.PayloadBytes))
		}
		last = a
	})
	time.Sleep(d - d/5)
	conn.ObserveArrivals(nil)
	mu.Lock()
	defer mu.Unlock()
	r.Bytes, r.Seconds = bytes, span.Seconds()
	if len(gaps) == 0 {
		return r, errors.New("no stamped packet arrived")
	}
	r.Gaps = []float64{float64(span) / float64(len(gaps)), quantile(gaps, 0.01), quantile(gaps, 0.5), quantile(gaps, 0.99), quantile(gaps, 1)}
	return r, nil
}
