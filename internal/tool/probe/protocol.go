// Package probe measures a path's capacity with packet trains over one xdpudt
// connection. The end that receives the trains is in charge: it asks for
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

	maxSessionTime  = 60 * time.Second
	maxTrainPackets = 512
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
)

// request is the only message from the end that measures. It is sent big-endian.
type request struct {
	Op                   op
	Count, Bytes, Micros uint32
}

func (r request) duration() time.Duration { return time.Duration(r.Micros) * time.Microsecond }

func (r request) send(w io.Writer) error { return binary.Write(w, binary.BigEndian, r) }

func readRequest(r io.Reader) (req request, err error) {
	err = binary.Read(r, binary.BigEndian, &req)
	return req, err
}

// budget is what a connection has used of its limits.
type budget struct {
	requests   int
	trainBytes uint64
	trainTime  time.Duration
	bulkTime   time.Duration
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
		if b.trainBytes > maxTrainsBytes || b.trainTime > maxSessionTime {
			return fmt.Errorf("trains of more than %d MiB or %v", maxTrainsBytes>>20, maxSessionTime)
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

// converse runs talk within maxSessionTime and ctx, and then ends conn.
func converse(ctx context.Context, conn *xdpudt.Conn, talk func(context.Context) error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, maxSessionTime, fmt.Errorf("the probe took more than %v", maxSessionTime))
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
