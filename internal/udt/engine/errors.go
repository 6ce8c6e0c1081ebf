package engine

import (
	"errors"

	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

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

// Their causes, where there is evidence for one.
var (
	ErrNotListening = causeOf("connection refused: the peer has the port open but is not listening", ErrRefused)
	ErrBacklogFull  = causeOf("connection refused: the peer's backlog is full (try again, or have it accept faster)", ErrRefused)
	ErrTooManyConns = causeOf("connection refused: the peer has its limit of connections (try again, or raise its MaxConns)", ErrRefused)
	ErrNoMemory     = causeOf("connection refused: the peer has no memory for it (try again, or raise its MemoryBytes)", ErrRefused)
	ErrIncompatible = causeOf("connection refused: the two ends do not match (check that both or neither use message mode)", ErrRefused)

	ErrNarrowPath    = causeOf("no progress although the peer is alive: the path drops large packets", ErrStalled)
	ErrDataDropped   = causeOf("no progress although the peer is alive: its answers arrive, but our data does not", ErrStalled)
	ErrLingerExpired = causeOf("no progress although the peer is alive: it took nothing after Close", ErrStalled)

	ErrUnread = causeOf("peer closed the connection without reading all that it had acknowledged", ErrPeerClosed)

	// The end of such a connection has always matched ErrPeerLost, when it took a timeout to notice.
	errStatelessReset = causeOf("connection reset by peer (it has restarted, or has given the connection up)", ErrReset, ErrPeerLost)
	errOversize       = causeOf("the peer sends a message that is too long for the receive buffer (raise Config.BufferBytes and MemoryBytes)",
		ErrStalled, ErrMessageSize)
)

var refusals = map[wire.Reason]error{
	wire.ReasonNotListening: ErrNotListening,
	wire.ReasonBacklogFull:  ErrBacklogFull,
	wire.ReasonTooManyConns: ErrTooManyConns,
	wire.ReasonNoMemory:     ErrNoMemory,
	wire.ReasonIncompatible: ErrIncompatible,
}

// cause is an error that matches broader ones without repeating their text.
type cause struct {
	text    string
	broader []error
}

func causeOf(text string, broader ...error) error { return &cause{text, broader} }

func (c *cause) Error() string   { return c.text }
func (c *cause) Unwrap() []error { return c.broader }
