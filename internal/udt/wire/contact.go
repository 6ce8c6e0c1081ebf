package wire

const (
	// FlagUnread comes with FlagClosed: some of what was acknowledged was never read.
	FlagUnread Flags = 1 << (5 + iota)
	// FlagAway says that no reader waits for the next message.
	FlagAway
	// FlagHeld says that a message is held back until one does, and asks for an ACK then.
	FlagHeld
	// FlagTakesPiggyback says that the sender understands FlagPiggybacked.
	FlagTakesPiggyback
	// FlagPiggybacked says that a whole data packet follows the ACK.
	FlagPiggybacked
)

// PiggybackBytes is what a piggybacked ACK adds to its data packet.
const PiggybackBytes = HeaderBytes + int(AckExtended)

// The packets by which an end learns that its peer has restarted or moved. Each
// is a bare header, so none is longer than the packet that provoked it.
const (
	// KindUnknown says that a packet's destination does not exist. Its Info is
	// that socket ID and its Stamp the packet's Position. It has no Dest.
	KindUnknown Kind = kindUser | 0x7805
	// KindChallenge goes to a peer's new address, with a Token for KindResponse to return.
	KindChallenge Kind = kindUser | 0x7806
	KindResponse  Kind = kindUser | 0x7807
)

// Position returns the sequence number that a data packet or a report leads
// with. Nobody off the path knows it, so it vouches for the packet.
func Position(h Header, body []byte) (Seq, bool) {
	switch {
	case h.IsData():
		return Seq(h.Lead), true
	case h.Kind() == KindAck && len(body) >= int(AckExtended):
		return Seq(be.Uint32(body)), be.Uint32(body) <= uint32(MaxSeq)
	default:
		return 0, false
	}
}

// Unknown returns the answer to a datagram for a connection that does not
// exist, or nil if it gets none. No answer provokes another.
func Unknown(datagram []byte) []byte {
	h, body, whole := Parse(datagram)
	if position, ok := Position(h, body); whole && ok {
		return appendWords(nil, uint32(KindUnknown), uint32(h.Dest), uint32(position), 0)
	}
	return nil
}

// Token is the random number of a challenge. It fills a header's Info and Stamp.
type Token uint64

// Token reads the header of a challenge or a response.
func (h Header) Token() Token { return Token(h.Info)<<32 | Token(h.Stamp) }

// Challenge returns the packet that asks a peer to return t.
func Challenge(dest SocketID, t Token) []byte {
	return appendWords(nil, uint32(KindChallenge), uint32(t>>32), uint32(t), uint32(dest))
}

// Reason is why a listener refuses. It takes the place of Mark in the header of
// the refusal, for a client that showed one.
type Reason uint32

// The reasons. Any other value gives none.
const (
	ReasonNotListening Reason = 0x58520001 + iota
	ReasonBacklogFull
	ReasonTooManyConns
	ReasonNoMemory
	ReasonIncompatible
)
