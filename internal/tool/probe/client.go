package probe

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/xdpudt/xdpudt"
)

const greetingTimeout = 10 * time.Second

// Receive runs measure on conn, which leads to a bench server, and then closes
// conn. The server allows a minute.
func Receive(ctx context.Context, conn *xdpudt.Conn, measure func(*Receiver) error) error {
	return converse(ctx, conn, func(context.Context) error {
		if err := greet(conn); err != nil {
			return err
		}
		if err := measure(&Receiver{conn: conn}); err != nil {
			return err
		}
		return request{Op: opDone}.send(conn)
	})
}

// Run measures the path to the bench server that conn leads to, or from it if
// reverse is set, and then closes conn.
func Run(ctx context.Context, conn *xdpudt.Conn, reverse bool) (result Result, err error) {
	start := time.Now()
	if reverse {
		err = Receive(ctx, conn, func(r *Receiver) (err error) {
			result, err = r.measure()
			return err
		})
	} else {
		err = converse(ctx, conn, func(ctx context.Context) (err error) {
			result, err = beMeasured(ctx, conn)
			return err
		})
	}
	result.Reverse, result.Seconds = reverse, time.Since(start).Seconds()
	return result, err
}

func beMeasured(ctx context.Context, conn *xdpudt.Conn) (Result, error) {
	if err := greet(conn); err != nil {
		return Result{}, err
	}
	if err := (request{Op: opSwap}).send(conn); err != nil {
		return Result{}, err
	}
	last, err := obey(ctx, conn)
	if err != nil {
		return Result{}, err
	}
	if last.Op != opResult {
		return Result{}, errors.New("the server ended the probe without a result")
	}
	return readResult(io.LimitReader(conn, int64(last.Bytes)))
}

func greet(conn *xdpudt.Conn) error {
	_ = conn.SetDeadline(time.Now().Add(greetingTimeout))
	answer := make([]byte, len(greeting))
	_, err := io.WriteString(conn, Magic)
	if err == nil {
		_, err = io.ReadFull(conn, answer)
	}
	if err == nil && string(answer) != greeting {
		err = fmt.Errorf("it said %q", answer)
	}
	if err != nil {
		return fmt.Errorf("%v does not answer probes (%s); run `xdpudt bench -s` there", conn.RemoteAddr(), err.Error())
	}
	return conn.SetDeadline(time.Time{})
}
