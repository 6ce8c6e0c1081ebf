package probe

import (
	"context"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/tool/probe/gauge"
)

const bulkChunkBytes = 256 << 10

// Serve answers a probe or a study on conn, whose Magic has been read, and then
// closes conn. It ends within a minute.
func Serve(ctx context.Context, conn *xdpudt.Conn) error { return serve(ctx, conn, true) }

// ServeLight is Serve for a server that must not fill its link. It agrees to trains only.
func ServeLight(ctx context.Context, conn *xdpudt.Conn) error { return serve(ctx, conn, false) }

// ServeAll answers a lab's listener, whose peers all probe, until ctx or l ends. It
// leaves errors to them, since they see the connection fail.
func ServeAll(ctx context.Context, l *xdpudt.Listener) {
	var serving sync.WaitGroup
	defer serving.Wait()
	for {
		conn, err := l.AcceptConn(ctx)
		if err != nil {
			return
		}
		serving.Go(func() {
			if _, err := io.CopyN(io.Discard, conn, int64(len(Magic))); err == nil {
				_ = Serve(ctx, conn)
			}
		})
	}
}

func serve(ctx context.Context, conn *xdpudt.Conn, streams bool) error {
	return converse(ctx, conn, func(ctx context.Context) error {
		if _, err := io.WriteString(conn, greeting); err != nil {
			return err
		}
		last, err := obey(ctx, conn, streams)
		if err != nil || last.Op != opSwap {
			return err
		}
		result, err := (&Receiver{conn: conn}).measure(ctx, streams && last.Count == withStreams)
		if err != nil {
			return err
		}
		return sendResult(conn, result)
	})
}

// obey sends what the peer asks for, and returns the first request of another kind.
func obey(ctx context.Context, conn *xdpudt.Conn, streams bool) (request, error) {
	used := budget{streams: streams}
	// The peer counts in packets of the agreed size, even if heavy loss has since made
	// this end send smaller ones.
	payloadBytes := conn.Stats().PayloadBytes
	for {
		r, err := readRequest(conn)
		if err != nil {
			return r, err
		}
		payloadBytes = max(payloadBytes, conn.Stats().PayloadBytes)
		if err := used.spend(r, payloadBytes); err != nil {
			return r, fmt.Errorf("refused the probe's peer: it asked for %w", err)
		}
		switch r.Op {
		case opTrains:
			err = sendTrains(ctx, conn, r)
		case opBulk:
			err = sendBulk(conn, r.duration())
		case opStream:
			err = sendStream(conn, r.order())
		case opPing:
			answer := []byte{0}
			if streams && r.Count == withStreams {
				answer[0] = withStreams
			}
			_, err = conn.Write(answer)
		default:
			return r, nil
		}
		if err != nil {
			return r, err
		}
	}
}

func sendTrains(ctx context.Context, conn *xdpudt.Conn, r request) error {
	conn.SetController(gauge.Unpaced{TrainPackets: 1 + int(r.Bytes)/conn.Stats().PayloadBytes})
	train := make([]byte, r.Bytes)
	for i := range r.Count {
		if i > 0 {
			// Counted from now, so that a stall does not join two trains.
			select {
			case <-time.After(r.duration()):
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		if _, err := conn.Write(train); err != nil {
			return err
		}
	}
	return nil
}

func sendBulk(conn *xdpudt.Conn, length time.Duration) error {
	conn.SetController(cc.Default())
	chunk := make([]byte, bulkChunkBytes)
	chunk[0] = 1
	end := time.Now().Add(length)
	for sent := int64(0); time.Now().Before(end) && sent < maxBulkBytes; {
		// Whatever is queued at the end must still be sent, so queue only a
		// few round trips' worth.
		s := conn.Stats()
		ahead := int64(float64(s.PacingRate)/8*(3*s.RTT+4*cc.SYN).Seconds()) + bulkChunkBytes
		if s.SendQueueBytes > max(ahead, 2*s.WindowBytes) {
			time.Sleep(time.Millisecond)
			continue
		}
		if _, err := conn.Write(chunk); err != nil {
			return err
		}
		sent += bulkChunkBytes
	}
	_, err := conn.Write([]byte{0})
	return err
}
