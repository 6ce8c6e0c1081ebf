package engine

import (
	"fmt"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/buffer"
)

// The writer may run ahead of the sender by about one SYN of data. That rides
// out a late wake-up, while what is queued stays in the CPU's cache and a slow
// connection holds little.
const (
	minQueueBytes = 2 * buffer.MaxPageBytes
	maxQueueBytes = 16 << 20
)

// Unacked reports whether some written byte still awaits its acknowledgement.
func (c *Conn) Unacked() bool {
	return (c.sender.acked < c.sender.next || c.sender.unsentBytes() > 0) && !c.sendEnded()
}

// bufferRoom returns what Config.SendBufferBytes leaves.
func (c *Conn) bufferRoom() int {
	s := &c.sender
	if c.cfg.SendBufferBytes == 0 {
		return maxQueueBytes
	}
	return c.cfg.SendBufferBytes - int(s.buf.End()-s.offsetOf(s.acked))
}

func (c *Conn) bufferFull() bool { return c.bufferRoom() <= 0 }

func (c *Conn) writeRoom() int {
	return min(c.bufferRoom(), c.queueLimit()-c.sender.unsentBytes())
}

// Writable reports whether a blocked writer should try again. It waits for
// half the queue to drain, so that the writer wakes seldom.
func (c *Conn) Writable() bool {
	s := &c.sender
	return c.WriteErr() != nil ||
		c.writeRoom() > 0 && s.unsentBytes() <= min(s.queueBytes, c.queueLimit())/2 && (s.buf.Fits(max(1, c.outbox.waitingBytes)) || s.buf.MayAsk())
}

// Reserve lends space for the next bytes of a stream. It is empty if the
// writer has to wait. Otherwise the caller may fill it while other methods
// run, and must Commit before it reserves again.
func (c *Conn) Reserve() ([]byte, error) {
	if err := c.WriteErr(); err != nil {
		return nil, err
	}
	if c.QueueFull() {
		return nil, nil
	}
	space := c.sender.buf.Reserve()
	return space[:min(len(space), c.lendable())], nil
}

// Commit queues the first n bytes of the reserved space. It queues none, and
// says why, if the stream has ended meanwhile.
func (c *Conn) Commit(n int) error {
	err := c.WriteErr()
	if err != nil {
		n = 0
	}
	c.sender.buf.Commit(n)
	c.wrote(n)
	if n == 0 && !c.sendEnded() {
		c.releaseAcked()
	}
	return err
}

// Prepare returns the part of a draft that a source should fill next.
func (c *Conn) Prepare(d *buffer.Draft) []byte { return c.sender.buf.Prepare(d) }

// Adopt queues the first n bytes of a draft without copying them. It reports
// false if they have to be written in the usual way.
func (c *Conn) Adopt(d *buffer.Draft, n int) bool {
	if c.WriteErr() != nil || c.writeRoom() <= 0 || n > c.lendable() || !c.sender.buf.Adopt(d, n) {
		return false
	}
	c.wrote(n)
	return true
}

// QueueFull reports whether a writer has to wait for the sender.
func (c *Conn) QueueFull() bool {
	full := c.WriteErr() == nil && c.writeRoom() <= 0
	c.outbox.blocked = c.outbox.blocked || full
	return full
}

// Written returns the number of bytes written so far.
func (c *Conn) Written() uint64 { return c.sender.buf.End() }

// Delivered reports whether the first n bytes written are acknowledged. If
// they never will be, it says why.
func (c *Conn) Delivered(n uint64) (bool, error) {
	if c.sender.offsetOf(c.sender.acked) < n {
		return false, nil
	}
	if c.closing.lostBytes > 0 && c.Written()-c.closing.lostBytes < n {
		return false, c.closing.sendErr
	}
	return true, nil
}

// Write queues as much of p as there is room for, which may be nothing.
func (c *Conn) Write(p []byte) (int, error) {
	written := 0
	for written < len(p) {
		space, err := c.Reserve()
		if len(space) == 0 {
			return written, err
		}
		n := copy(space, p[written:])
		if err := c.Commit(n); err != nil {
			return written, err
		}
		written += n
	}
	return written, nil
}

// WriteMessage queues all of p as one message, or reports false if the writer
// has to wait. A message is given up at expires, which may be Never.
func (c *Conn) WriteMessage(p []byte, expires time.Duration, inOrder bool) (bool, error) {
	if err := c.WriteErr(); err != nil {
		return false, err
	}
	s := &c.sender
	// Both ends must hold the whole message at once.
	most := min(int64(c.session.PeerWindow/2)*int64(c.session.PayloadBytes), c.cfg.SendBudget.MessageBytes())
	if len(p) == 0 || int64(len(p)) > most {
		return false, fmt.Errorf("%w: %d bytes, where 1 to %d fit (split it, or use a stream)", ErrMessageSize, len(p), most)
	}
	start := s.buf.End()
	if c.writeRoom() <= 0 || c.outbox.messages.Len() >= maxQueuedMessages+s.records.Len() || !s.buf.Append(p) {
		c.outbox.blocked, c.outbox.waitingBytes = true, len(p)
		return false, nil
	}
	c.outbox.add(start, s.buf.End(), expires, inOrder)
	c.wrote(len(p))
	return true, nil
}

// WithdrawMessage says that a writer no longer waits for room for its message.
func (c *Conn) WithdrawMessage() {
	c.outbox.waitingBytes = 0
	c.sender.buf.Withdraw()
}

// SetBufferBytes changes the bound on both buffers. The receive buffer cannot
// outgrow the window in the handshake.
func (c *Conn) SetBufferBytes(n int) {
	c.cfg.SendBufferBytes = n
	c.receiver.maxWindow = uint64(min(max(n/c.session.PayloadBytes, plainMinWindow+1), c.session.Window))
	c.acks.dueAt = 0
}

// adaptQueue lengthens the queue if it ran dry while the writer was held back.
func (c *Conn) adaptQueue() {
	s := &c.sender
	if s.unsentBytes() == 0 && c.outbox.blocked {
		s.queueBytes = min(2*s.queueBytes, maxQueueBytes)
		c.outbox.blocked = false
	}
}

// resizeQueue moves the queue's length towards what was sent in the last SYN.
func (c *Conn) resizeQueue() {
	s, o := &c.sender, &c.outbox
	sent := int(min(s.offset-o.tickOffset, maxQueueBytes))
	s.queueBytes = max(sent, s.queueBytes-s.queueBytes/16, minQueueBytes)
	o.tickOffset = s.offset
}
