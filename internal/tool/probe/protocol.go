// Package probe measures a path's capacity over one xdpudt connection, with
// paced streams or with packet trains. The end that receives is in charge: it asks for
// traffic, and the other end sends it, within fixed limits.
package probe

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/probe/gauge"
)

// Magic opens a probe's connection to a bench server, which answers greeting.
const (
	Magic    = "XUDTPROB"
	greeting = "XUDTPRB1"
)

// What one connection may ask of its peer.
const (
	// MaxBulkTime bounds all of a connection's goodput tests together.
	MaxBulkTime = 10 * time.Second
	// MaxSessionTime bounds the whole connection.
	MaxSessionTime = 60 * time.Second

	maxTrainPackets = gauge.MaxBurst
	maxTrainsBytes  = 256 << 20 // 48 trains of jumbo frames
	maxBulkBytes    = 128 << 30 // 100 Gbit/s for MaxBulkTime
	maxRequests     = 4096
	maxResultBytes  = 8 << 10
)

type op uint32

const (
	opTrains op = iota + 1 // Count trains of Bytes each, one every Micros
	opBulk                 // data for Micros, in chunks that each start with 1; then a 0
	opPing                 // one byte
	opSwap                 // the peer is to measure, and to end with opResult
	opResult               // Bytes of JSON follow, and nothing more
	opDone
	// opStream is Count full packets over Micros, in bursts of Bytes packets. The
	// number that left on time follows, in four bytes.
	opStream
)

// withStreams as the Count of opSwap offers opStream. As that of opPing it asks
// for it, and comes back if the peer agrees. The first release has no opStream,
// and ignores the Count of both.
const withStreams = 1

// request is the only message from the end that measures. It is sent big-endian.
type request struct {
	Op                   op
	Count, Bytes, Micros uint32
}

func (r request) duration() time.Duration { return time.Duration(r.Micros) * time.Microsecond }

func (r request) order() gauge.Order {
	return gauge.Order{Packets: int(r.Count), Burst: int(r.Bytes), Length: r.duration()}
}

func (r request) send(w io.Writer) error { return binary.Write(w, binary.BigEndian, r) }

func readRequest(r io.Reader) (req request, err error) {
	err = binary.Read(r, binary.BigEndian, &req)
	return req, err
}

// budget is what a connection has used of its limits.
type budget struct {
	streams     bool // whether it may ask for any
	streamBytes uint64
	requests    int
	trainBytes  uint64
	trainTime   time.Duration
	bulkTime    time.Duration
}

// spend refuses a request before any of it is done.
func (b *budget) spend(r request, payloadBytes int) error {
	if b.requests++; b.requests > maxRequests {
		return fmt.Errorf("more than %d requests", maxRequests)
	}
	switch r.Op {
	case opTrains:
		if r.Bytes == 0 || int64(r.Bytes) > maxTrainPackets*int64(payloadBytes) || r.Count > maxRequests {
			return fmt.Errorf("%d trains of %d bytes; the limit is %d trains of %d packets", r.Count, r.Bytes, maxRequests, maxTrainPackets)
		}
		b.trainBytes += uint64(r.Count) * uint64(r.Bytes)
		b.trainTime += time.Duration(r.Count) * r.duration()
		if b.trainBytes > maxTrainsBytes || b.trainTime > MaxSessionTime {
			return fmt.Errorf("trains of more than %d MiB or %v", maxTrainsBytes>>20, MaxSessionTime)
		}
	case opStream:
		bytes := uint64(r.Count) * uint64(payloadBytes)
		switch b.streamBytes += bytes; {
		case !b.streams:
			return errors.New("a stream, where only trains were agreed")
		case r.Count == 0 || r.Bytes == 0 || r.Bytes > gauge.MaxBurst || r.Micros == 0 || r.duration() > MaxSessionTime:
			return fmt.Errorf("a stream of %d packets over %v in bursts of %d", r.Count, r.duration(), r.Bytes)
		case bytes > gauge.MaxStreamBytes || b.streamBytes > gauge.MaxTotalBytes:
			return fmt.Errorf("streams of more than %d MiB each or %d MiB in all", gauge.MaxStreamBytes>>20, gauge.MaxTotalBytes>>20)
		}
	case opBulk:
		if b.bulkTime += r.duration(); b.bulkTime > MaxBulkTime {
			return fmt.Errorf("bulk data for more than %v", MaxBulkTime)
		}
	case opResult:
		if r.Bytes > maxResultBytes {
			return fmt.Errorf("a result of %d bytes", r.Bytes)
		}
	case opPing, opSwap, opDone:
	default:
		return fmt.Errorf("unknown request %d", r.Op)
	}
	return nil
}

// converse runs talk within MaxSessionTime and ctx, and then ends conn.
func converse(ctx context.Context, conn *xdpudt.Conn, talk func(context.Context) error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, MaxSessionTime, fmt.Errorf("the probe took more than %v", MaxSessionTime))
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = conn.Abort() })()
	_ = conn.SetDeadline(time.Time{})
	err := talk(ctx)
	switch {
	case err == nil:
		// The peer may close first, so delivery of the last request proves nothing.
		linger, stop := context.WithTimeout(ctx, 5*time.Second)
		defer stop()
		_ = conn.Shutdown(linger)
		return nil
	case ctx.Err() != nil:
		err = context.Cause(ctx)
	case errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
		err = errors.New("the peer ended the probe early")
	}
	_ = conn.Abort()
	return err
}
