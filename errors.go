package xdpudt

import (
	"errors"
	"io"
	"net"
	"syscall"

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
	ErrPortClosed = errors.New("connection refused: the port is closed (start the listener, or check the address)")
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

var counterparts = [...]struct{ ours, standard error }{
	{ErrRefused, syscall.ECONNREFUSED},
	{ErrPortClosed, syscall.ECONNREFUSED},
	{ErrUnread, syscall.ECONNRESET},
	{ErrPeerLost, syscall.ETIMEDOUT},
	{ErrReset, syscall.ECONNRESET},
	{ErrPeerClosed, syscall.EPIPE},
	{engine.ErrWriteClosed, syscall.EPIPE},
	{ErrMessageSize, syscall.EMSGSIZE},
	{engine.ErrAborted, net.ErrClosed},
}

// alias is an error that also matches a standard one. It hides the Timeout and
// Temporary of an errno, which would make crypto/tls retry a dead connection.
type alias struct {
	error
	standard error
}

func (a alias) Is(target error) bool { return target == a.standard }
func (a alias) Unwrap() error        { return a.error }

// timeoutError is a handshake that ran out of time.
type timeoutError struct{ error }

func (timeoutError) Timeout() bool   { return true }
func (t timeoutError) Unwrap() error { return t.error }

const network = "udt"

// opError wraps err as package net would. EOF stays bare, and a passed
// deadline unwrapped inside, because callers compare those directly.
func opError(op string, local, remote net.Addr, err error) error {
	if err == nil || err == io.EOF { //nolint:errorlint // only the bare value means the stream's end
		return err
	}
	_, timeout := err.(timeoutError) //nolint:errorlint // as OpError.Timeout looks for it
	for _, c := range counterparts {
		if errors.Is(err, c.ours) {
			if err = (alias{err, c.standard}); timeout {
				err = timeoutError{err}
			}
		}
	}
	return &net.OpError{Op: op, Net: network, Source: local, Addr: remote, Err: err}
}
