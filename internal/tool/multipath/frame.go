package multipath

import (
	"encoding/binary"
	"fmt"
	"io"
)

// A frame is a kind, a stream offset of 64 bits, a length of 32 bits, and a
// body. Numbers are big-endian. UDP carries data frames only.
const headerBytes = 1 + 8 + 4

type kind byte

const (
	kindData    kind = iota + 1 // the stream's bytes from the offset on
	kindAck                     // the body is an ack
	kindControl                 // bytes of the control stream
	kindPing                    // asks for a pong
	kindPong
	kindOpen // ssh may carry bulk data
	kindDial // the sender is trying to connect over UDP again
	kinds
)

type header struct {
	kind   kind
	offset int64
	bytes  int
}

func (h header) append(to []byte) []byte {
	to = binary.BigEndian.AppendUint64(append(to, byte(h.kind)), uint64(h.offset))
	return binary.BigEndian.AppendUint32(to, uint32(h.bytes))
}

// readHeader uses scratch, which would otherwise be allocated for each frame.
func readHeader(r io.Reader, scratch *[headerBytes]byte) (header, error) {
	if _, err := io.ReadFull(r, scratch[:]); err != nil {
		return header{}, err
	}
	k, offset := kind(scratch[0]), int64(binary.BigEndian.Uint64(scratch[1:]))
	bytes := binary.BigEndian.Uint32(scratch[headerBytes-4:])
	if k == 0 || k >= kinds || offset < 0 || bytes > blockBytes {
		return header{}, fmt.Errorf("%w: kind %d, offset %d, %d bytes", ErrFrame, k, offset, bytes)
	}
	return header{k, offset, int(bytes)}, nil
}

// ack is a receiver's state. All are totals of bytes.
type ack struct {
	// Received is the length of the stream so far, and Read the part that has left the queue.
	Received, Read int64
	// OverSSH came by ssh, duplicates included. FirstOverSSH came by ssh before they came by UDP.
	OverSSH, FirstOverSSH int64
}

func (a ack) append(to []byte) []byte {
	to = header{kind: kindAck, bytes: binary.Size(a)}.append(to)
	to, _ = binary.Append(to, binary.BigEndian, a) // a has a fixed size
	return to
}

func parseAck(body []byte) (a ack, err error) {
	if _, err := binary.Decode(body, binary.BigEndian, &a); err != nil {
		return a, fmt.Errorf("%w: an acknowledgement of %d bytes", ErrFrame, len(body))
	}
	return a, nil
}
