// Package mux carries a command's input, output and standard error, and
// messages about them, between two ends. It starts on a control channel, and each
// direction can move once to a data channel without losing its order.
//
// The control channel stays open, and its end is the peer's end. For that to be
// noticed it must always be read, so data on it needs the receiver's credit.
//
// With a peer of protocol 1 the two are ssh's channel and a connection over UDP.
// With a later one both are streams of package multipath, and the move comes first.
package mux

import (
	"encoding/binary"
	"fmt"
	"io"
)

// Stream is one of a command's three, by its descriptor.
type Stream byte

// The streams.
const (
	Stdin Stream = iota
	Stdout
	Stderr
	streams
)

// A frame is a kind, a stream, a big-endian length of 32 bits, and a body.
const headerBytes = 6

// MaxBodyBytes bounds a frame's body, and so a message. With its header, a full
// frame fills TLS records exactly.
const MaxBodyBytes = 256<<10 - headerBytes

type kind byte

const (
	kindData      kind = iota + 1
	kindEnd            // the stream is over
	kindRefuse         // the stream's reader has gone
	kindCredit         // the control channel may carry creditBytes more of the stream
	kindMove           // data, ends and messages go on by the data channel
	kindHeartbeat      // nothing: it keeps firewalls open and finds dead peers
	kindMessage        // for the caller, in order with the data
	kinds
)

type header struct {
	kind   kind
	stream Stream
	bytes  int
}

func (h header) put(to []byte) {
	to[0], to[1] = byte(h.kind), byte(h.stream)
	binary.BigEndian.PutUint32(to[2:], uint32(h.bytes))
}

// readHeader uses scratch, which would otherwise be allocated for each frame.
func readHeader(r io.Reader, scratch *[headerBytes]byte) (header, error) {
	if _, err := io.ReadFull(r, scratch[:]); err != nil {
		return header{}, err
	}
	k, stream, bytes := kind(scratch[0]), Stream(scratch[1]), binary.BigEndian.Uint32(scratch[2:])
	if k == 0 || k >= kinds || stream >= streams || bytes > MaxBodyBytes || bytes > 0 && k != kindData && k != kindMessage {
		return header{}, fmt.Errorf("%w: kind %d, stream %d, %d bytes", ErrFrame, k, stream, bytes)
	}
	return header{k, stream, int(bytes)}, nil
}
