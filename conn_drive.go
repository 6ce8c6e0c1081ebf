package xdpudt

import (
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/loop"
)

// This file has the writer or the reader of a fast stream take its loop's turns.

const (
	// driveBytes gather before a writer takes a turn, so that bursts and packets are full.
	driveBytes = 90 << 10
	// pacerWait is the longest that a writer polls for its pacer.
	pacerWait = 30 * time.Microsecond
)

func (c *Conn) driveWrite() bool { return false }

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
