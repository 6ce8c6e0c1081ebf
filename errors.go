package xdpudt

import (
	"github.com/xdpudt/xdpudt/internal/transport"
	"github.com/xdpudt/xdpudt/internal/udt/engine"
)

// Errors come wrapped in a *net.OpError; test for them with errors.Is. Where
// TCP has an errno for the same thing, they match that too.
var (
	// ErrUnreachable means that a handshake got no answer in time.
	ErrUnreachable = engine.ErrUnreachable
	// ErrRefused means that the peer turned us away. It matches ECONNREFUSED.
	ErrRefused = engine.ErrRefused
	// ErrPeerLost means no answer for Config.PeerTimeout. It matches ETIMEDOUT.
	ErrPeerLost = engine.ErrPeerLost
	// ErrReset means that the peer aborted or has restarted. It matches
	// ECONNRESET, and after a restart ErrPeerLost too.
	ErrReset = engine.ErrReset
	// ErrPeerClosed means that the peer takes no more data. It matches EPIPE.
	ErrPeerClosed = engine.ErrPeerClosed
	// ErrStalled means that the peer answers, yet no data gets through.
	ErrStalled = engine.ErrStalled
	// ErrMessageSize means that a message is empty or too long. It matches EMSGSIZE.
	ErrMessageSize = engine.ErrMessageSize
)

// The causes of a failed dial. Only an xdpudt peer gives one for ErrRefused.
var (
	// ErrPortClosed means that ICMP reported nothing bound to the port. It matches
	// ECONNREFUSED, and ErrUnreachable or, with Config.DialFailsFast, ErrRefused.
	ErrPortClosed = transport.ErrPortClosed
	// ErrNotListening is ErrRefused by an endpoint that has no listener.
	ErrNotListening = engine.ErrNotListening
	// ErrBacklogFull is ErrRefused at the peer's Config.Backlog.
	ErrBacklogFull = engine.ErrBacklogFull
	// ErrTooManyConns is ErrRefused at the peer's Config.MaxConns.
	ErrTooManyConns = engine.ErrTooManyConns
	// ErrNoMemory is ErrRefused at the peer's Config.MemoryBytes.
	ErrNoMemory = engine.ErrNoMemory
	// ErrIncompatible is ErrRefused because the ends differ, as in Config.Messages.
	ErrIncompatible = engine.ErrIncompatible
)

// The causes of a failed delivery.
var (
	// ErrNarrowPath is ErrStalled on a path that drops packets for their size.
	ErrNarrowPath = engine.ErrNarrowPath
	// ErrDataDropped is ErrStalled on a path that drops our data for no known reason.
	ErrDataDropped = engine.ErrDataDropped
	// ErrLingerExpired is ErrStalled by a peer that took nothing for Config.Linger after Close.
	ErrLingerExpired = engine.ErrLingerExpired
	// ErrUnread is ErrPeerClosed by a peer that had not read all that it
	// acknowledged. Conn.Shutdown returns it. It matches ECONNRESET too.
	ErrUnread = engine.ErrUnread
)
