package engine

import (
	"cmp"
	"errors"
	"fmt"
)

// farewellBytes holds a TLS alert. The second of two TLS ends to close
// always sends one, to a peer that is no longer listening.
const farewellBytes = 128

// answerRatio bytes received excuse one byte of short writes.
const answerRatio = 8

// DeliveryErr returns why some written bytes will never be acknowledged, or nil.
func (c *Conn) DeliveryErr() error {
	if c.closing.lostBytes > 0 {
		return c.closing.sendErr
	}
	return nil
}

// Untold returns why the peer may never learn where our stream ends, or nil.
// One that has closed does not need to.
func (c *Conn) Untold() error {
	if k := &c.closing; !k.finAcked && k.sendErr != nil && !errors.Is(k.sendErr, ErrPeerClosed) && k.tries == 0 {
		return fmt.Errorf("%w; the end of the stream was not acknowledged", k.sendErr)
	}
	return nil
}

// EndErr returns nil if the peer of a connection that is done has read our
// whole stream, or can do so up to EOF.
func (c *Conn) EndErr() error {
	err := cmp.Or(c.DeliveryErr(), c.Untold())
	if c.closing.peerUnread {
		return cmp.Or(err, ErrUnread)
	}
	return err
}

// LossErr is DeliveryErr, except for a farewell that the peer did not wait for.
// Short writes in proportion to what the peer sent count as one too, since
// protocols such as HTTP/2 answer its data with window updates.
func (c *Conn) LossErr() error {
	k := &c.closing
	most := uint64(farewellBytes)
	if c.Written()-k.lostBytes >= k.longWriteEnd {
		most += c.traffic.BytesReceived / answerRatio
	}
	if k.lostBytes <= most && errors.Is(k.sendErr, ErrPeerClosed) {
		return nil
	}
	return c.DeliveryErr()
}

// wrote follows each write of n bytes.
func (c *Conn) wrote(n int) {
	if n > farewellBytes {
		c.closing.longWriteEnd = c.Written()
	}
}

// TakeFarewell accepts the first write to a peer that has closed, as TCP would,
// if it is short. It counts as not delivered.
func (c *Conn) TakeFarewell(bytes int) bool {
	k := &c.closing
	if k.wroteLate || k.lostBytes > 0 || k.writeClosed || k.err != nil || !errors.Is(c.WriteErr(), ErrPeerClosed) || c.Unacked() {
		return false
	}
	if k.wroteLate = bytes > 0; bytes > farewellBytes {
		return false
	}
	c.endSending(ErrPeerClosed)
	c.sender.buf.Commit(bytes)
	c.sender.offset, k.lostBytes = c.sender.buf.End(), uint64(bytes)
	return true
}

// WriteErr returns why nothing more can be written, or nil.
func (c *Conn) WriteErr() error {
	if c.closing.sendErr == nil && c.closing.writeClosed {
		return ErrWriteClosed
	}
	if c.closing.sendErr == nil && c.closing.phase != phaseOpen {
		return ErrPeerClosed
	}
	return c.closing.sendErr
}
