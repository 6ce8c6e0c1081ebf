package engine

import (
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// This file gives scarce memory, at both ends, to the messages that a reader waits for.

// AwaitMessage says that a reader waits. Only then does a message get a turn at
// scarce memory, which one that nobody reads would never give back.
func (c *Conn) AwaitMessage() {
	c.inbox.awaited, c.inbox.absentAt = true, Never
	if c.inbox.peerHolds {
		c.inbox.peerHolds, c.acks.dueAt = false, 0
	}
	c.checkWindow()
}

// pollGrace keeps a reader that polls with short deadlines in the queue for a turn.
const pollGrace = time.Second

// StopAwaiting says that the reader has left without its message.
func (c *Conn) StopAwaiting(now time.Duration) {
	c.inbox.absentAt = min(c.inbox.absentAt, now+pollGrace+4*c.hostRTT.bound())
}

func (in *inbox) absenceWake() time.Duration {
	if !in.awaited {
		return Never
	}
	return in.absentAt
}

// readerAway reports whether nobody waits for the message that is arriving. A
// whole one lies before it if its reader has stalled, as after io.ErrShortBuffer.
func (c *Conn) readerAway() bool { return c.session.Messages && (!c.inbox.awaited || c.hasData()) }

// forgetAbsentReader leaves the turns to messages that somebody will read.
func (c *Conn) forgetAbsentReader(now time.Duration) {
	if now >= c.inbox.absenceWake() {
		c.inbox.awaited = false
	}
	if c.readerAway() {
		c.receiver.buf.Withdraw()
	}
}

// AwaitRoom says that a writer waits. If that is for the peer's reader, the peer is told.
func (c *Conn) AwaitRoom() {
	if c.sender.buf.Held() {
		c.ping()
	}
}

func (c *Conn) messageFlags() (flags wire.Flags) {
	if c.readerAway() {
		flags |= wire.FlagAway
	}
	if c.sender.buf.Held() {
		flags |= wire.FlagHeld
	}
	return flags
}

func (c *Conn) onMessageFlags(flags wire.Flags) {
	held := c.sender.buf.Held()
	if c.sender.buf.Defer(flags&wire.FlagAway != 0); !held {
		c.AwaitRoom()
	}
	c.inbox.peerHolds = flags&wire.FlagHeld != 0
}
