package xdpudt

import (
	"cmp"
	"context"
	"net"
	"time"
)

// closeWait bounds Close's wait for its loop, which takes microseconds unless a
// callback blocks it.
const closeWait = 100 * time.Millisecond

// Close ends the connection and unblocks every call on it. It sends what the
// windows allow and the end of the stream, and leaves the rest and any repairs
// to the background; see Shutdown, Drain and Config.CloseWaits. It returns an
// error if written data is known to be lost already. Unread data is discarded,
// and the peer's further writes fail.
func (c *Conn) Close() error {
	waits := c.endpoint.cfg.CloseWaits
	first, err := c.close(func(now time.Duration) {
		c.engine.Close(now)
	}, waits)
	switch {
	case !first:
		err = net.ErrClosed
	case waits:
		return c.shutdown(context.Background(), false)
	default:
		c.task.RunWithin(closeWait)
	}
	return c.opError("close", err)
}

// Abort ends the connection and discards what was not yet delivered. An xdpudt
// peer gets ErrReset, never io.EOF. It may follow Close.
func (c *Conn) Abort() error {
	_, _ = c.close(c.engine.Abort, true)
	<-c.retired
	return nil
}

// close leaves it to Drain to report lost data, unless accounted.
func (c *Conn) close(how func(now time.Duration), accounted bool) (first bool, lost error) {
	c.act(func(now time.Duration) {
		c.accounted = c.accounted || accounted
		if first = !c.closed; first {
			c.closed, lost = true, c.engine.LossErr()
			closing.add(c)
		}
		c.reader.close()
		c.writer.close()
		how(now)
	})
	c.account()
	return first, lost
}

// account hands a connection that has both been closed and ended to Drain,
// and to its endpoint's Shutdown.
func (c *Conn) account() {
	e := c.endpoint
	e.mu.Lock()
	defer e.mu.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.released || !c.closed {
		return
	}
	var lost error
	if !c.accounted {
		lost = c.opError("close", c.engine.LossErr())
	}
	if _, failed := e.failed[c]; failed {
		e.lost.add(lost)
		delete(e.failed, c)
	}
	closing.remove(c, lost)
}

// Shutdown closes the connection and waits for it to end. When ctx ends it
// aborts. Nil means that the peer holds every byte written, and reads io.EOF
// after the last. If the peer is known to have closed without reading them all,
// the error is ErrUnread.
func (c *Conn) Shutdown(ctx context.Context) error { return c.shutdown(ctx, true) }

// shutdown reports what Drain would, unless strict. A stream that it cuts
// short itself is always an error.
func (c *Conn) shutdown(ctx context.Context, strict bool) error {
	_, _ = c.close(c.engine.Close, true)
	var cause error
	select {
	case <-c.retired:
	case <-ctx.Done():
		_, _ = c.close(func(now time.Duration) {
			if !c.engine.Done() {
				cause = ctx.Err()
			}
			c.engine.Abort(now)
		}, true)
		<-c.retired
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	err := c.engine.LossErr()
	if strict {
		err = c.engine.EndErr()
	} else if cause != nil {
		err = cmp.Or(err, c.engine.FinErr())
	}
	if err != nil && cause != nil {
		err = alias{err, cause}
	}
	return c.opError("close", err)
}

// CloseWrite ends our stream after what has been written, and leaves the
// other direction open. A plain UDT peer has no such thing, so with one the
// error is errors.ErrUnsupported.
func (c *Conn) CloseWrite() error {
	err := net.ErrClosed
	c.act(func(time.Duration) {
		if !c.closed {
			err = c.engine.CloseWrite()
		}
	})
	return c.opError("close", err)
}
