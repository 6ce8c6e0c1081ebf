package probe

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/xdpudt/xdpudt"
	"github.com/xdpudt/xdpudt/internal/tool/secure"
)

const greetingTimeout = 10 * time.Second

// Receive runs measure on conn, which leads to a bench server, and then closes
// conn. The server allows a minute.
func Receive(ctx context.Context, conn *xdpudt.Conn, measure func(*Receiver) error) error {
	return receive(ctx, conn, nil, measure)
}

func receive(ctx context.Context, conn *xdpudt.Conn, layer io.Writer, measure func(*Receiver) error) error {
	return converse(ctx, conn, func(context.Context) error {
		if err := greet(conn, layer); err != nil {
			return err
		}
		if err := measure(&Receiver{conn: conn}); err != nil {
			return err
		}
		return request{Op: opDone}.send(conn)
	})
}

// Options say how to probe.
type Options struct {
	// Reverse measures the path from the server.
	Reverse bool
	// Load sends streams that overload the link, if the server agrees. Otherwise
	// only short trains are sent.
	Load bool
	// Layer, if set, has gained admission to the server, and carries Magic. The
	// rest goes beneath it, since a probe has to choose its own packets.
	Layer io.Writer
}

// Run measures the path to the bench server that conn leads to, and then closes conn.
func Run(ctx context.Context, conn *xdpudt.Conn, o Options) (result Result, err error) {
	start := time.Now()
	if o.Reverse {
		err = receive(ctx, conn, o.Layer, func(r *Receiver) (err error) {
			var agreed byte
			if o.Load {
				if agreed, err = r.ping(withStreams); err != nil {
					return err
				}
			}
			result, err = r.measure(ctx, agreed == withStreams)
			return err
		})
	} else {
		err = converse(ctx, conn, func(ctx context.Context) (err error) {
			result, err = beMeasured(ctx, conn, o.Layer, o.Load)
			return err
		})
	}
	result.Reverse, result.Seconds = o.Reverse, time.Since(start).Seconds()
	return result, err
}

func beMeasured(ctx context.Context, conn *xdpudt.Conn, layer io.Writer, streams bool) (Result, error) {
	if err := greet(conn, layer); err != nil {
		return Result{}, err
	}
	swap := request{Op: opSwap}
	if streams {
		swap.Count = withStreams
	}
	if err := swap.send(conn); err != nil {
		return Result{}, err
	}
	last, err := obey(ctx, conn, streams)
	if err != nil {
		return Result{}, err
	}
	if last.Op != opResult {
		return Result{}, errors.New("the server ended the probe without a result")
	}
	return readResult(io.LimitReader(conn, int64(last.Bytes)))
}

func greet(conn *xdpudt.Conn, layer io.Writer) error {
	if layer == nil {
		layer = conn
	}
	_ = conn.SetDeadline(time.Now().Add(greetingTimeout))
	answer := make([]byte, len(greeting))
	_, err := io.WriteString(layer, Magic)
	if err == nil {
		_, err = io.ReadFull(conn, answer)
	}
	if err == nil && strings.HasPrefix(secure.Refusal, string(answer)) {
		return secure.ErrKeyNeeded
	}
	if err == nil && string(answer) != greeting {
		err = fmt.Errorf("it said %q", answer)
	}
	if err != nil {
		return fmt.Errorf("%v does not answer probes (%s); run `xdpudt bench -s` there", conn.RemoteAddr(), err.Error())
	}
	return conn.SetDeadline(time.Time{})
}
