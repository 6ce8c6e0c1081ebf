// Package bench measures a path with xdpudt connections, as iperf3 does with
// TCP. A Client runs one test against a Server, and each end gets a Report that
// encodes to iperf3's JSON.
package bench

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/tool/datagram"
)

// Forever is the Duration of a test that runs until its context ends.
const Forever time.Duration = -1

const (
	defaultDuration   = 10 * time.Second
	defaultTrial      = time.Second
	minTrial          = 100 * time.Millisecond
	defaultBlockBytes = 128 << 10
	defaultPingBytes  = 64
	defaultStall      = 2 * time.Minute

	maxStreams     = 128
	maxBlockBytes  = 1 << 20
	maxPingBytes   = 64 << 10
	maxDuration    = 366 * 24 * time.Hour
	maxBytes       = 1 << 60
	minRate        = 1e3
	maxRate        = 1e13
	minWindowBytes = 64 << 10 // the least that a connection takes
	maxLabelBytes  = 4096
)

// LatencyMode says whether a test times round trips. They have a connection of
// their own, so they meet the path's queues and not the streams' buffers.
type LatencyMode string

// The modes. The zero value times none.
const (
	LatencyIdle   LatencyMode = "idle" // round trips alone, back to back
	LatencyLoaded LatencyMode = "load" // round trips beside the streams
)

// Options describe a test, and travel to the server. The zero value sends one
// stream to the server for ten seconds.
type Options struct {
	// At most one of these ends the test. Bytes and Blocks count each
	// direction's streams together.
	Duration time.Duration `json:"duration_ns"`
	Bytes    int64         `json:"bytes"`
	Blocks   int64         `json:"blocks"`
	// Omit is a warm-up that comes first and is left out of the totals.
	Omit time.Duration `json:"omit_ns"`

	// Streams is the number of connections in each direction. Zero selects 1.
	Streams int `json:"streams"`
	// Reverse makes the server send, and Bidir both ends.
	Reverse bool `json:"reverse"`
	Bidir   bool `json:"bidir"`
	// BlockBytes is the size of each write. Zero selects 128 KiB, or 64 bytes
	// with LatencyIdle.
	BlockBytes int64 `json:"block_bytes"`
	// Rate caps each stream's payload. Zero means no cap.
	Rate xdpudt.BitRate `json:"bits_per_second"`
	// Controller is the senders' congestion controller, as cc.Parse reads it.
	Controller string `json:"controller"`
	// WindowBytes bounds each stream's buffers, to no less than 64 KiB. Zero
	// leaves them to grow.
	WindowBytes int64 `json:"window_bytes"`
	// MSS caps the payload of a packet, in bytes. Zero follows the route.
	MSS int `json:"mss"`

	// DSCP is the class of the streams' packets at both ends, from 0 to 63.
	DSCP int `json:"dscp,omitempty"`

	// Datagrams replaces each stream with UDP datagrams of BlockBytes, which are
	// neither repaired nor slowed down. A BlockBytes of zero then selects a TCP
	// segment's size. Controller, WindowBytes and MSS do not apply.
	Datagrams bool `json:"datagrams,omitempty"`
	// Search makes a datagram test look for the highest rate that loses no more than
	// the share SearchLoss, for each standard frame or else for BlockBytes. Duration
	// is that of one trial, by default a second. Rate is the wire's, framing included.
	Search     bool    `json:"search,omitempty"`
	SearchLoss float64 `json:"search_loss,omitempty"`

	// Verify has the receivers compare every byte with what was sent.
	Verify  bool        `json:"verify"`
	Latency LatencyMode `json:"latency"`

	// Title and ExtraData are copied into both ends' reports.
	Title     string `json:"title"`
	ExtraData string `json:"extra_data"`
	// ServerOutput asks for the server's report, inside the client's.
	ServerOutput bool `json:"server_output"`
	// ServerCPU asks the server to run on one CPU; see Server.Pin.
	ServerCPU *int `json:"server_cpu"`
}

// Observer follows tests as they run. A Server calls it from one goroutine per
// test. It may read the report only during the call, until Ended.
type Observer interface {
	// Started is called once the streams are connected.
	Started(r *Report)
	Measured(r *Report, i *Interval)
	// Ended is called for every test, also one that never started.
	Ended(r *Report)
}

// Watch says how one end follows its tests.
type Watch struct {
	// Interval is the time between measurements. Zero selects one second, and
	// Forever one measurement for the whole test.
	Interval time.Duration
	// StallTimeout fails a test that moves no data for so long. Zero selects
	// two minutes.
	StallTimeout time.Duration
	// Observer may be nil.
	Observer Observer
	// DiscardIntervals leaves Report.Intervals empty, so that a long test
	// needs no more memory than a short one.
	DiscardIntervals bool
}

// Validate returns the error with which Client.Run would refuse the options,
// whatever the server. The range of MSS depends on the server's IP version, so
// only Run checks that.
func (o Options) Validate() error {
	_, err := o.resolve()
	return err
}

// resolve checks the options and fills in their defaults.
func (o Options) resolve() (Options, error) {
	if err := cmp.Or(o.checkConflicts(), o.checkRanges(), o.checkDatagrams()); err != nil {
		return o, err
	}
	if o.Controller != "" {
		if _, err := cc.Parse(o.Controller); err != nil {
			return o, err
		}
	}
	o.Streams = max(o.Streams, 1)
	if o.Latency == LatencyIdle {
		o.BlockBytes = cmp.Or(o.BlockBytes, defaultPingBytes)
	}
	if o.Search {
		o.Duration = cmp.Or(o.Duration, defaultTrial)
	}
	if o.Datagrams { // whose size depends on the path
		o.MSS = 0
	} else {
		o.BlockBytes = cmp.Or(o.BlockBytes, defaultBlockBytes)
	}
	if o.Blocks > maxBytes/cmp.Or(o.BlockBytes, defaultBlockBytes) {
		return o, errors.New("the block count (-k) is too large")
	}
	if o.Bytes == 0 && o.Blocks == 0 {
		o.Duration = cmp.Or(o.Duration, defaultDuration)
	}
	return o, nil
}

func (o Options) checkConflicts() error {
	counted := o.Bytes != 0 || o.Blocks != 0
	switch {
	case o.Duration != 0 && counted || o.Bytes != 0 && o.Blocks != 0:
		return errors.New("only one of a time (-t), a size (-n) and a block count (-k) can end a test")
	case o.Reverse && o.Bidir:
		return errors.New("a test cannot be both reverse (-R) and bidirectional (--bidir)")
	case o.Latency != "" && o.Latency != LatencyIdle && o.Latency != LatencyLoaded:
		return fmt.Errorf("unknown latency mode %.20q: choose %s or %s", o.Latency, LatencyIdle, LatencyLoaded)
	case o.Latency == LatencyIdle && (counted || o.Streams > 1 || o.Reverse || o.Bidir || o.Rate != 0):
		return errors.New("an idle latency test has no streams for -n, -k, -P, -R, -b or --bidir to apply to: use --latency=load")
	}
	return nil
}

func (o Options) checkRanges() error {
	switch {
	case o.Duration < Forever || o.Duration > maxDuration || o.Omit < 0 || o.Omit > maxDuration:
		return errors.New("the time (-t) and the warm-up (-O) must be from 0 to a year")
	case o.Bytes < 0 || o.Bytes > maxBytes || o.Blocks < 0:
		return errors.New("the size (-n) or block count (-k) is out of range")
	case o.Streams < 0 || o.Streams > maxStreams:
		return fmt.Errorf("the number of streams (-P) must be from 1 to %d", maxStreams)
	case o.BlockBytes < 0 || o.BlockBytes > maxBlockBytes:
		return errors.New("the block size (-l) must be from 1 byte to 1M")
	case o.Latency == LatencyIdle && o.BlockBytes > maxPingBytes:
		return errors.New("a latency test's messages (-l) must be 64K or less")
	case o.Rate != 0 && !(o.Rate >= minRate && o.Rate <= maxRate):
		return errors.New("the rate (-b) must be from 1K to 10T bits per second, or 0 for no limit")
	case o.WindowBytes < 0 || o.WindowBytes > math.MaxInt32:
		return errors.New("the window (-w) must be under 2G")
	case o.DSCP < 0 || o.DSCP > 63:
		return errors.New("the class (--dscp) must be from 0 to 63")
	case o.MSS < 0:
		return errors.New("the segment size (-M) cannot be negative")
	case len(o.Title) > maxLabelBytes || len(o.ExtraData) > maxLabelBytes:
		return fmt.Errorf("the title (-T) and the extra data may have %d bytes each", maxLabelBytes)
	}
	return nil
}

func (o Options) checkDatagrams() error {
	switch {
	case o.Search && !o.Datagrams:
		return errors.New("a search (--search) sends datagrams: add -u")
	case o.Datagrams && o.Latency == LatencyIdle:
		return errors.New("an idle latency test sends no datagrams (-u): use --latency=load")
	case o.Datagrams && o.BlockBytes != 0 && o.BlockBytes < datagram.MinBytes:
		return fmt.Errorf("a datagram (-l) must have at least %d bytes", datagram.MinBytes)
	case !(o.SearchLoss >= 0 && o.SearchLoss < 1):
		return errors.New("the loss that a search allows must be from 0 to under 100%")
	case o.Search && (o.Bytes != 0 || o.Blocks != 0 || o.Omit != 0 || o.Latency != "" || o.ServerOutput):
		return errors.New("a search runs timed trials of its own: leave out -n, -k, -O, --latency and --get-server-output")
	case o.Search && o.Duration != 0 && o.Duration < minTrial:
		return fmt.Errorf("each trial of a search (-t) must last at least %v", minTrial)
	}
	return nil
}

// version returns the oldest protocol that can run the test. A server ignores
// options that it does not know, so only the version makes it refuse them.
func (o Options) version() byte {
	if o.Datagrams || o.DSCP != 0 && (o.Reverse || o.Bidir) {
		return datagramVersion
	}
	return protocolVersion
}

// quota returns the bytes that end the test in each direction, or 0.
func (o Options) quota() int64 { return o.Bytes + o.Blocks*o.BlockBytes }

// dataStreams returns the number of streams of both directions together.
func (o Options) dataStreams() int {
	switch {
	case o.Latency == LatencyIdle:
		return 0
	case o.Bidir:
		return 2 * o.Streams
	}
	return o.Streams
}

// conns returns the number of connections besides the control connection. The
// one for round trips comes last.
func (o Options) conns() int {
	if o.Latency != "" {
		return o.dataStreams() + 1
	}
	return o.dataStreams()
}

// clientSends reports the direction of stream i.
func (o Options) clientSends(i int) bool { return !o.Reverse && i < o.Streams }
