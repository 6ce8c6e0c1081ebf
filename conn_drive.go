package xdpudt

import (
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/loop"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

// This file has the writer or the reader of a fast stream take its loop's turns.

const (
	// driveBytes gather before a writer takes a turn, so that bursts and packets are full.
	driveBytes = 90 << 10
	// pacerWait is the longest that a writer polls for its pacer.
	pacerWait = 30 * time.Microsecond
)

// driveWrite follows a write, under mu. It reports whether the writer has seen
// to the sending. If not, that is for the loop.
func (c *Conn) driveWrite() bool {
	for c.task.MayDrive(loop.Sending) && c.writer.interruption() == nil {
		bytes, at := c.engine.Unsent()
		if c.task.Drives(loop.Sending) {
			if at -= pacerWait; bytes < driveBytes {
				return true
			}
		} else if c.engine.Paced() {
			break
		}
		if at > mono.Now() || !c.drive(loop.Sending) {
			break
		}
	}
	c.task.Release(loop.Sending)
	return false
}

// driveRead takes the place of a wait, under mu, and reports whether that is over.
func (c *Conn) driveRead() bool {
	over := func() bool { return c.engine.Readable() || c.reader.interruption() != nil }
	for drives := c.task.MayDrive(loop.Receiving); drives; {
		if drives = c.drive(loop.Receiving); over() {
			return true
		}
	}
	c.task.Release(loop.Receiving)
	return false
}

func (c *Conn) drive(role loop.Role) bool {
	c.mu.Unlock()
	defer c.relock()
	return c.task.Drive(role)
}
