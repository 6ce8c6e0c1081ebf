package engine

import "errors"

// The ways in which a handshake or a connection fails.
var (
	ErrUnreachable = errors.New("no answer to the handshake (check that a UDT listener runs there and that no firewall drops UDP)")
	ErrRefused     = errors.New("connection refused (the peer is not listening or is at a limit, or only one end uses message mode)")
	ErrPeerLost    = errors.New("peer lost (it stopped, restarted or became unreachable)")
	ErrReset       = errors.New("connection reset by peer (it gave up before the end of the stream)")
	ErrPeerClosed  = errors.New("peer closed the connection and takes no more data")
	ErrStalled     = errors.New("no progress although the peer is alive")
	ErrWriteClosed = errors.New("write after the end of the stream")
	ErrAborted     = errors.New("connection aborted")
	ErrMessageSize = errors.New("message size out of range")
)
