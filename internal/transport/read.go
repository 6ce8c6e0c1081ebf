package transport

import (
	"io"
	"slices"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

// lockedCopyBytes are copied under the lock, which is cheaper than taking it twice.
const lockedCopyBytes = 4096

// Read reads what has arrived, waiting if that is nothing.
func (c *Conn) Read(p []byte) (int, error) {
	c.mu.Lock()
	defer c.unlockAndWake() // reading may open the window
	if err := c.reader.enter(); err != nil {
		return 0, c.opError("read", err)
	}
	defer c.reader.leave()
	n, err := c.read(p)
	return n, c.opError("read", err)
}

func (c *Conn) read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, c.reader.interruption()
	}
	if err := c.awaitData(); err != nil {
		return 0, err
	}
	if c.endpoint.cfg.Messages {
		return c.engine.ReadMessage(p)
	}
	read := 0
	for read < len(p) {
		data, err := c.engine.Peek()
		if len(data) == 0 {
			if read > 0 {
				err = nil
			}
			return read, err
		}
		n := c.copyUnlocked(p[read:], data)
		c.engine.Consume(n)
		read += n
	}
	return read, nil
}

// copyUnlocked copies to or from space that the engine has lent, and lets the
// loop have the connection meanwhile.
func (c *Conn) copyUnlocked(dst, src []byte) int {
	if min(len(dst), len(src)) > lockedCopyBytes {
		c.mu.Unlock()
		defer c.mu.Lock()
	}
	return copy(dst, src)
}

// awaitData waits, under mu, until a read would not have to.
func (c *Conn) awaitData() error {
	for polled := false; ; polled = true {
		if err := c.reader.interruption(); err != nil {
			c.engine.StopAwaiting(c.advance(mono.Now()))
			return err
		}
		if c.engine.Readable() {
			return nil
		}
		if c.endpoint.cfg.Messages {
			c.engine.AwaitMessage()
			c.wakeIfDue()
		}
		if polled {
			c.reader.wait()
		} else {
			c.busyPoll()
		}
	}
}

// busyPoll is a wait that may end at once, or be spent running the loop.
func (c *Conn) busyPoll() {
	c.reader.waiting = true
	c.mu.Unlock()
	c.task.Poll()
	c.mu.Lock()
	c.reader.waiting = false
}

// WriteTo writes the peer's stream to w until its end, straight from the
// receive buffer. In message mode each message is one Write.
func (c *Conn) WriteTo(w io.Writer) (int64, error) {
	c.mu.Lock()
	err := c.reader.enter()
	c.mu.Unlock()
	if err != nil {
		return 0, c.opError("read", err)
	}
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.reader.leave()
	}()
	var total int64
	var message []byte
	for {
		data, err := c.borrow(&message)
		if err == io.EOF { //nolint:errorlint // the engine returns it bare
			return total, nil
		}
		if err != nil {
			return total, c.opError("read", err)
		}
		n, err := w.Write(data)
		n = min(max(n, 0), len(data))
		total += int64(n)
		if !c.endpoint.cfg.Messages {
			c.mu.Lock()
			c.engine.Consume(n)
			c.unlockAndWake()
		}
		if err == nil && n < len(data) {
			err = io.ErrShortWrite
		}
		if err != nil {
			return total, err
		}
	}
}

// borrow waits for the next bytes of a stream, or copies out the next message.
func (c *Conn) borrow(message *[]byte) ([]byte, error) {
	c.mu.Lock()
	defer c.unlockAndWake()
	if err := c.awaitData(); err != nil {
		return nil, err
	}
	if !c.endpoint.cfg.Messages {
		return c.engine.Peek()
	}
	*message = slices.Grow((*message)[:0], c.engine.NextMessageBytes())
	n, err := c.engine.ReadMessage((*message)[:cap(*message)])
	return (*message)[:n], err
}
