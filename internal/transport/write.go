package transport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
)

// shortWriteBytes or fewer may leave on the writer's goroutine, which saves waking
// the loop. More go faster with the loop sending while the writer copies.
const shortWriteBytes = 16 << 10

// Write queues p for sending.
func (c *Conn) Write(p []byte) (int, error) {
	n, err := c.WriteBuffers(p)
	return int(n), err
}

// WriteBuffers queues several buffers, which share packets.
func (c *Conn) WriteBuffers(bufs ...[]byte) (int64, error) {
	if c.endpoint.cfg.Messages {
		return c.writeJoined(bufs)
	}
	c.mu.Lock()
	n, err := int64(0), c.writer.enter()
	if err == nil {
		n, err = c.write(bufs)
		c.writer.leave()
	}
	c.unlockAfterWrite(n)
	return n, c.opError("write", err)
}

func (c *Conn) write(bufs [][]byte) (written int64, err error) {
	var rest []byte
	more := func() bool {
		for len(rest) == 0 && len(bufs) > 0 {
			rest, bufs = bufs[0], bufs[1:]
		}
		return len(rest) > 0
	}
	if !more() {
		if err = c.writer.interruption(); err == nil && !c.engine.TakeLateWrite(0) {
			err = c.engine.WriteErr()
		}
		return 0, err
	}
	if len(bufs) == 0 && c.writer.interruption() == nil && c.engine.TakeLateWrite(len(rest)) {
		return int64(len(rest)), nil
	}
	for more() {
		space, err := c.reserve()
		if err != nil {
			return written, err
		}
		filled := 0
		for filled < len(space) && more() {
			n := c.copyUnlocked(space[filled:], rest)
			rest = rest[n:]
			filled += n
		}
		if err := c.commit(filled); err != nil {
			return written, err
		}
		written += int64(filled)
		if more() {
			c.wakeIfDue()
		}
	}
	return written, nil
}

// reserve waits, under mu, for space in the send buffer.
func (c *Conn) reserve() ([]byte, error) {
	for {
		if err := c.writer.interruption(); err != nil {
			return nil, err
		}
		if space, err := c.engine.Reserve(); len(space) > 0 || err != nil {
			return space, err
		}
		c.writer.wait()
	}
}

func (c *Conn) commit(n int) error {
	err := c.engine.Commit(n)
	if err != nil && c.closed.Load() {
		return c.writer.interruption()
	}
	return err
}

func (c *Conn) unlockAfterWrite(bytes int64) {
	if bytes > shortWriteBytes {
		c.unlockAndWake()
		return
	}
	due := c.needsRun()
	c.mu.Unlock()
	if due {
		c.task.RunNow()
	}
}

// ReadFrom sends what r holds, reading it into the pages that make up the send buffer.
func (c *Conn) ReadFrom(r io.Reader) (int64, error) {
	if c.endpoint.cfg.Messages {
		return io.CopyBuffer(struct{ io.Writer }{c}, struct{ io.Reader }{r}, make([]byte, buffer.MaxPageBytes))
	}
	// r fills a page that belongs to no buffer yet, so that a reader that
	// blocks holds up neither other writers nor the endpoint's memory.
	var draft buffer.Draft
	defer draft.Discard()
	for total := int64(0); ; {
		c.mu.Lock()
		space := c.engine.Prepare(&draft)
		c.mu.Unlock()
		n, readErr := r.Read(space)
		if n < 0 || n > len(space) {
			return total, fmt.Errorf("a reader returned %d for a buffer of %d bytes", n, len(space))
		}
		if n > 0 {
			written, err := c.writeDraft(&draft, space[:n])
			total += written
			if err != nil {
				return total, c.opError("write", err)
			}
		}
		if readErr == io.EOF { // as in io.Copy, a wrapped EOF is a failure
			return total, nil
		} else if readErr != nil {
			return total, readErr
		}
	}
}

// writeDraft writes the filled part of a draft, without a copy where it can.
func (c *Conn) writeDraft(draft *buffer.Draft, filled []byte) (int64, error) {
	c.mu.Lock()
	defer c.unlockAfterWrite(int64(len(filled)))
	if err := c.writer.enter(); err != nil {
		return 0, err
	}
	defer c.writer.leave()
	for c.writer.interruption() == nil && c.engine.QueueFull() {
		c.writer.wait()
	}
	if c.writer.interruption() == nil && c.engine.Adopt(draft, len(filled)) {
		return int64(len(filled)), nil
	}
	return c.write([][]byte{filled})
}

func (c *Conn) writeJoined(bufs [][]byte) (int64, error) {
	var message []byte
	if len(bufs) == 1 {
		message = bufs[0]
	} else {
		message = slices.Concat(bufs...)
	}
	if err := c.WriteMessage(message, 0, true); err != nil {
		return 0, err
	}
	return int64(len(message)), nil
}

// WriteMessage queues all of p as one message, or none of it. A ttl of zero means for ever.
func (c *Conn) WriteMessage(p []byte, ttl time.Duration, inOrder bool) error {
	if !c.endpoint.cfg.Messages {
		return c.opError("write", fmt.Errorf("%w: this is a stream (set Config.Messages at both ends)", errors.ErrUnsupported))
	}
	expires := engine.Never
	if now := mono.Now(); ttl != 0 && ttl < engine.Never-now {
		expires = now + ttl
	}
	c.mu.Lock()
	defer c.unlockAfterWrite(int64(len(p)))
	if err := c.writer.enter(); err != nil {
		return c.opError("write", err)
	}
	defer c.writer.leave()
	for {
		if err := c.writer.interruption(); err != nil {
			c.engine.WithdrawMessage()
			return c.opError("write", err)
		}
		if ok, err := c.engine.WriteMessage(p, expires, inOrder); ok || err != nil {
			return c.opError("write", err)
		}
		c.engine.AwaitSpace()
		c.wakeIfDue()
		c.writer.wait()
	}
}

// Flush waits until the peer has acknowledged all written before the call.
func (c *Conn) Flush(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.flushed.Broadcast()
	})()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.flushers++
	defer func() { c.flushers-- }()
	for written, wasClosed := c.engine.Written(), c.closed.Load(); ; c.flushed.Wait() {
		done, err := c.engine.Delivered(written)
		if !done && err == nil && c.closed.Load() != wasClosed {
			err = net.ErrClosed
		}
		if !done && err == nil {
			err = ctx.Err()
		}
		if done || err != nil {
			return c.opError("flush", err)
		}
	}
}
