package wire

import (
	"net/netip"
	"slices"
)

// Version is the only protocol version spoken.
const Version = 4

// SocketType is the kind of service that a handshake asks for.
type SocketType uint32

// The socket types, with libudt's values rather than the draft's.
const (
	Stream   SocketType = 1
	Messages SocketType = 2
)

// Step is a handshake's request type.
type Step int32

// The steps.
const (
	StepOpen           Step = 1 // the client's first packet, and the cookie in reply
	StepRendezvous     Step = 0
	StepConfirm        Step = -1 // the cookie's return, and the acceptance
	StepRendezvousDone Step = -2
	StepRefused        Step = 1002
)

// Mark spells "XUDT", and shows that the sender has xdpudt's extensions.
const Mark = 0x58554454

const handshakeBytes = 48

// Handshake is a whole handshake packet.
type Handshake struct {
	Dest    SocketID
	Version uint32
	Type    SocketType
	ISN     Seq
	// MSS is the payload size plus 44, on IPv6 too. Window is in packets.
	MSS, Window int32
	Step        Step
	ID          SocketID
	Cookie      uint32
	// PeerIP is the address that the packet is sent to. It is not decoded.
	PeerIP netip.Addr

	// Asks puts Mark in the header, where a libudt listener ignores it. That
	// listener also echoes it, so only a listener may believe it.
	Asks bool
	// Reason goes in the header of a refusal.
	Reason Reason
	// Stamp is the header's timestamp. A client puts its clock there in
	// StepOpen, for the listener to echo, and the round trip it found beside Asks.
	Stamp Micros
	// Offers puts Mark after the body. A libudt listener would drop such a
	// packet, but its clients and rendezvous peers read past it.
	Offers bool
	// AddressToken follows that Mark unless it is zero. The client may return it as the
	// Cookie of a later StepOpen, beside Asks.
	AddressToken uint32
}

// Marshal encodes h.
func (h *Handshake) Marshal() []byte {
	head := Header{Lead: uint32(KindHandshake), Info: uint32(h.Reason), Stamp: h.Stamp, Dest: h.Dest}
	if h.Asks {
		head.Info = Mark
	}
	b := head.Append(make([]byte, 0, HeaderBytes+handshakeBytes+8))
	b = appendWords(b, h.Version, uint32(h.Type), uint32(h.ISN), uint32(h.MSS), uint32(h.Window),
		uint32(h.Step), uint32(h.ID), h.Cookie)

	// libudt swaps the address like any other words of a control body.
	var ip [16]byte
	copy(ip[:], h.PeerIP.AsSlice())
	for word := range slices.Chunk(ip[:], 4) {
		slices.Reverse(word)
	}
	b = append(b, ip[:]...)
	if h.Offers {
		b = appendWords(b, Mark)
	}
	if h.Offers && h.AddressToken != 0 {
		b = appendWords(b, h.AddressToken)
	}
	return b
}

// IsHandshake reports whether a datagram claims to be of KindHandshake.
func IsHandshake(b []byte) bool {
	return len(b) >= HeaderBytes && Kind(be.Uint16(b))<<16 == KindHandshake
}

// ParseHandshake decodes a packet of KindHandshake.
func ParseHandshake(head Header, body []byte) (Handshake, bool) {
	if head.IsData() || head.Kind() != KindHandshake || len(body) < handshakeBytes {
		return Handshake{}, false
	}
	h := Handshake{
		Dest:    head.Dest,
		Version: be.Uint32(body),
		Type:    SocketType(be.Uint32(body[4:])),
		ISN:     Seq(be.Uint32(body[8:])),
		MSS:     int32(be.Uint32(body[12:])),
		Window:  int32(be.Uint32(body[16:])),
		Step:    Step(be.Uint32(body[20:])),
		ID:      SocketID(be.Uint32(body[24:])),
		Cookie:  be.Uint32(body[28:]),
		Stamp:   head.Stamp,
		Asks:    head.Info == Mark,
		Offers:  len(body) >= handshakeBytes+4 && be.Uint32(body[handshakeBytes:]) == Mark,
	}
	if h.Offers && len(body) >= handshakeBytes+8 {
		h.AddressToken = be.Uint32(body[handshakeBytes+4:])
	}
	if h.Step == StepRefused && !h.Asks {
		h.Reason = Reason(head.Info)
	}
	return h, h.ISN <= MaxSeq && h.ID != 0
}
