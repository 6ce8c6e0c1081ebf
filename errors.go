package xdpudt

import (
	"errors"
	"io"
	"net"
	"os"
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
	// ErrPeerLost means silence for Config.PeerTimeout. It matches ETIMEDOUT.
	ErrPeerLost = engine.ErrPeerLost
	// ErrReset means that the peer aborted. It matches ECONNRESET.
	ErrReset = engine.ErrReset
	// ErrPeerClosed means that the peer takes no more data. It matches EPIPE.
	ErrPeerClosed = engine.ErrPeerClosed
	// ErrStalled means that the peer answers, yet no data gets through.
	ErrStalled = engine.ErrStalled
	// ErrMessageSize means that a message is empty or too long. It matches EMSGSIZE.
	ErrMessageSize = engine.ErrMessageSize
)

var counterparts = [...]struct{ ours, standard error }{
	{ErrRefused, syscall.ECONNREFUSED},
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
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		for _, c := range counterparts {
			if errors.Is(err, c.ours) {
				err = alias{err, c.standard}
				break
			}
		}
	}
	return &net.OpError{Op: op, Net: network, Source: local, Addr: remote, Err: err}
}
