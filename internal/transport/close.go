package transport

import (
	"cmp"
	"context"
	"net"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/loop"
)

const (
	// closeSendTime is how long Close waits for the pacer, if that sends the rest.
	// The process may be about to exit.
	closeSendTime = 10 * time.Millisecond
	// closeWait bounds Close's wait for its loop, which is short unless a callback blocks it.
	closeWait = 100 * time.Millisecond
)

// ending is a connection's way from Close, or a failure, out of its endpoint.
// It is under the connection's lock.
type ending struct {
	// sent is closed, if Close waits for it, once what can leave soon has left.
	sent chan struct{}
	// reported is true once the caller has had, or waived, word of any lost data.
	reported bool
	// retiring and retired mark the start and the end of retire.
	retiring, retired bool
	settled           bool
}

// Close ends the connection, and leaves the rest of the delivery to the loop.
func (c *Conn) Close() error {
	if c.endpoint.cfg.CloseWaits {
		if first, _ := c.close(c.engine.Close, true); !first {
			return c.opError("close", net.ErrClosed)
		}
		return c.shutdown(context.Background(), false)
	}
	var sent chan struct{}
	first, lost := c.close(func(now time.Duration) {
		c.engine.Close(now)
		if c.ending.sent == nil && !c.ending.retiring {
			sent = make(chan struct{})
			c.ending.sent, c.wakeAt = sent, 0
		}
	}, false)
	if sent != nil {
		c.task.RunNow()
	}
	if !first {
		return c.opError("close", net.ErrClosed)
	}
	if sent != nil {
		select {
		case <-sent:
		case <-time.After(closeWait):
		}
	}
	return c.opError("close", lost)
}

// Abort ends the connection and discards what was not yet delivered.
func (c *Conn) Abort() error {
	_, _ = c.close(c.engine.Abort, true)
	<-c.retired
	return nil
}

// close leaves it to Drain to report lost data, unless reported.
func (c *Conn) close(how func(now time.Duration), reported bool) (first bool, lost error) {
	c.update(func(now time.Duration) {
		c.ending.reported = c.ending.reported || reported
		first = !c.closed.Swap(true)
		if first {
			lost = c.engine.LossErr()
		}
		c.reader.close()
		c.writer.close()
		how(now)
	})
	c.settle()
	return first, lost
}

// Shutdown closes the connection and waits for it to end.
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

// CloseWrite ends our stream after what has been written.
func (c *Conn) CloseWrite() error {
	err := net.ErrClosed
	c.update(func(time.Duration) {
		if !c.closed.Load() {
			err = c.engine.CloseWrite()
		}
	})
	return c.opError("close", err)
}

// advanceEnding follows each Transmit.
func (c *Conn) advanceEnding(p *loop.Port) {
	if sent := c.ending.sent; sent != nil && !c.sendsRestSoon() {
		c.ending.sent = nil
		p.AfterFlush(func() { close(sent) })
	}
	if c.engine.Done() {
		c.ending.retiring = true
		p.AfterFlush(func() { go c.retire() })
	}
}

// sendsRestSoon reports whether the unsent data waits only for the loop, or a moment for the pacer.
func (c *Conn) sendsRestSoon() bool {
	return !c.engine.Done() && (c.wakeAt <= c.now || c.engine.Paced()) && c.engine.PacedTime() <= closeSendTime
}

// retire takes a connection that is done out of its endpoint.
func (c *Conn) retire() {
	e, stats := c.endpoint, c.Stats()
	c.mu.Lock()
	failure, undelivered := c.engine.Err(), c.engine.LossErr()
	c.mu.Unlock()
	c.route.release() // which no longer changes
	process.peers.releaseCredit(c.destination)

	e.mu.Lock()
	delete(e.conns, c)
	e.forgetPeer(c)
	e.totals.add(&stats)
	if undelivered != nil {
		e.failed[c] = struct{}{}
	}
	if failure != nil {
		e.totals.Failed++
	}
	e.mu.Unlock()

	if e.logs() {
		c.logClosed(&stats.Stats, failure, undelivered)
	}
	e.release()
	c.mu.Lock()
	c.ending.retired = true
	c.mu.Unlock()
	c.settle()
	process.conns.remove(c.id) // only now, since Drain looks for it there
	close(c.retired)
}

// settle passes the lost data of a connection that has both been closed and
// retired on to Drain, and to its endpoint's Shutdown.
func (c *Conn) settle() {
	c.mu.Lock()
	due := c.ending.retired && c.closed.Load() && !c.ending.settled
	var lost error
	if due && !c.ending.reported {
		lost = c.opError("close", c.engine.LossErr())
		process.lost.add(lost) // before another goroutine can find it settled, and let Drain return
	}
	c.ending.settled = c.ending.settled || due
	c.mu.Unlock()
	if !due {
		return
	}
	e := c.endpoint
	e.mu.Lock()
	defer e.mu.Unlock()
	e.lost.add(lost)
	delete(e.failed, c)
}
