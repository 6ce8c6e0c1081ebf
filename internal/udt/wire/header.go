// Package wire encodes and decodes UDT 4 packets and xdpudt's extensions.
// It checks lengths and enumerations; whether a value makes sense for a
// connection is the engine's business. docs/protocol.md has the layouts.
package wire

import (
	"encoding/binary"
	"time"
)

// HeaderBytes is the size of every packet's header.
const HeaderBytes = 16

var be = binary.BigEndian

// SocketID names one end of a connection. Zero addresses a listener.
type SocketID uint32

// Micros is a time in microseconds that wraps every 71.6 minutes.
type Micros uint32

// ToMicros truncates d.
func ToMicros(d time.Duration) Micros { return Micros(d / time.Microsecond) }

// Duration reads m as a length of time.
func (m Micros) Duration() time.Duration { return time.Duration(m) * time.Microsecond }

// Sub returns the signed time from o to m, which must be under 35 minutes apart.
func (m Micros) Sub(o Micros) time.Duration { return time.Duration(int32(m-o)) * time.Microsecond }

// Kind is the first header word of a control packet: type and subtype.
type Kind uint32

const controlBit = 1 << 31

// The control packets of UDT 4, then xdpudt's own under type 0x7FFF.
const (
	KindHandshake Kind = controlBit | 0<<16
	KindKeepAlive Kind = controlBit | 1<<16
	KindAck       Kind = controlBit | 2<<16
	KindNak       Kind = controlBit | 3<<16
	KindShutdown  Kind = controlBit | 5<<16
	KindAck2      Kind = controlBit | 6<<16
	KindDrop      Kind = controlBit | 7<<16

	kindUser     Kind = controlBit | 0x7FFF<<16
	KindReset    Kind = kindUser | 0x7801
	KindProbe    Kind = kindUser | 0x7802
	KindProbeAck Kind = kindUser | 0x7803
	KindFragment Kind = kindUser | 0x7804
)

// Header is the four words that start a packet.
type Header struct {
	// Lead is a data packet's Seq or a control packet's Kind.
	Lead uint32
	// Info is a data packet's MessageWord, and depends on the Kind otherwise.
	Info  uint32
	Stamp Micros
	Dest  SocketID
}

// Parse splits a datagram. It fails if there is no whole header.
func Parse(b []byte) (h Header, body []byte, ok bool) {
	if len(b) < HeaderBytes {
		return Header{}, nil, false
	}
	h = Header{be.Uint32(b), be.Uint32(b[4:]), Micros(be.Uint32(b[8:])), SocketID(be.Uint32(b[12:]))}
	return h, b[HeaderBytes:], true
}

// Put encodes h.
func (h Header) Put(b *[HeaderBytes]byte) {
	be.PutUint32(b[0:], h.Lead)
	be.PutUint32(b[4:], h.Info)
	be.PutUint32(b[8:], uint32(h.Stamp))
	be.PutUint32(b[12:], uint32(h.Dest))
}

// Append is Put at the end of b.
func (h Header) Append(b []byte) []byte {
	var head [HeaderBytes]byte
	h.Put(&head)
	return append(b, head[:]...)
}

// IsData tells a data packet from a control packet.
func (h Header) IsData() bool { return h.Lead&controlBit == 0 }

// Kind returns a control packet's kind. Only type 0x7FFF has subtypes.
func (h Header) Kind() Kind {
	if k := Kind(h.Lead) &^ 0xFFFF; k != kindUser {
		return k
	}
	return Kind(h.Lead)
}

func appendWords(b []byte, words ...uint32) []byte {
	for _, w := range words {
		b = be.AppendUint32(b, w)
	}
	return b
}

// AppendPad adds the zero word that libudt sends in place of an empty body.
func AppendPad(b []byte) []byte { return appendWords(b, 0) }

// DestOf returns a datagram's destination, or zero if it has no whole header.
func DestOf(b []byte) SocketID {
	if len(b) < HeaderBytes {
		return 0
	}
	return SocketID(be.Uint32(b[12:]))
}
