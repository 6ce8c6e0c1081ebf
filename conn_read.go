package xdpudt

import (
	"io"
	"slices"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/loop"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

const (
	// lockedCopyBytes are copied under the lock, which is cheaper than taking it twice.
	lockedCopyBytes = 4096
	// burstTime is about how long a loop takes to build or to store a burst.
	burstTime = 20 * time.Microsecond
	// readerSpin is how long a reader polls, with Tuning.Spin, before it sleeps.
	readerSpin = 500 * time.Microsecond
)

// Read reads what has arrived, waiting if that is nothing. In message mode it
// returns one message; if p is too short the error is io.ErrShortBuffer, and
// the message stays queued.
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
		defer c.relock()
	}
	return copy(dst, src)
}

// relock takes mu back from the loop, which holds it for a burst at a time.
// That is shorter than it takes to put a thread to sleep and wake it.
func (c *Conn) relock() {
	if c.mu.TryLock() {
		return
	}
	for until := mono.Now() + burstTime; mono.Now() < until; {
		if c.mu.TryLock() {
			return
		}
	}
	c.mu.Lock()
}

// awaitData waits, under mu, until a read would not have to.
func (c *Conn) awaitData() error {
	for first := true; ; first = false {
		if err := c.reader.interruption(); err != nil {
			c.engine.StopAwaiting(c.advance(mono.Now()))
			return err
		}
		if c.engine.Readable() {
			return nil
		}
		if c.endpoint.cfg.Messages {
			if c.engine.AwaitMessage(); c.hasten() {
				c.task.Wake()
			}
		}
		if first {
			c.task.Release(loop.Sending) // what was written may be the question
		}
		switch l := c.task.Port().Loop(); {
		case c.driveRead():
		case !first:
			c.reader.wait()
		case l.Spins():
			c.pollForData(l)
		default:
			c.reader.attend(&c.task)
		}
	}
}

// pollForData takes the loop's turns for a while, so that no thread has to be woken.
func (c *Conn) pollForData(l *loop.Loop) {
	for until := mono.Now() + readerSpin; !c.engine.Readable(); {
		if mono.Now() > until {
			l.Relieve()
			return
		}
		c.mu.Unlock()
		l.Poll()
		c.mu.Lock()
	}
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
		if total += int64(n); !c.endpoint.cfg.Messages {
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
