package transport

import (
	"errors"
	"io"
	"net"
	"syscall"

	"github.com/xdpudt/xdpudt/internal/udt/engine"
)

// ErrPortClosed means that ICMP reported nothing bound to the port.
var ErrPortClosed = errors.New("connection refused: the port is closed (start the listener, or check the address)")

// counterparts are the errors that TCP gives for the same things.
var counterparts = [...]struct{ ours, standard error }{
	{engine.ErrRefused, syscall.ECONNREFUSED},
	{ErrPortClosed, syscall.ECONNREFUSED},
	{engine.ErrUnread, syscall.ECONNRESET},
	{engine.ErrPeerLost, syscall.ETIMEDOUT},
	{engine.ErrReset, syscall.ECONNRESET},
	{engine.ErrPeerClosed, syscall.EPIPE},
	{engine.ErrWriteClosed, syscall.EPIPE},
	{engine.ErrMessageSize, syscall.EMSGSIZE},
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

// OpError wraps err as package net would. EOF stays bare, and a passed
// deadline unwrapped inside, because callers compare those directly.
func OpError(op string, local, remote net.Addr, err error) error {
	if err == nil || err == io.EOF { //nolint:errorlint // only the bare value means the stream's end
		return err
	}
	_, timeout := err.(timeoutError) //nolint:errorlint // as OpError.Timeout looks for it
	for _, c := range counterparts {
		if errors.Is(err, c.ours) {
			err = alias{err, c.standard}
			if timeout {
				err = timeoutError{err}
			}
		}
	}
	return &net.OpError{Op: op, Net: network, Source: local, Addr: remote, Err: err}
}
