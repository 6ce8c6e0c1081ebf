package wire

const seqMask = 1<<31 - 1

// Seq is a packet sequence number. It has 31 bits and wraps.
type Seq uint32

// MaxSeq is the last number before the wrap.
const MaxSeq Seq = seqMask

// Add returns the number n packets after s.
func (s Seq) Add(n uint64) Seq { return (s + Seq(n)) & seqMask }

// Sub returns how far s is ahead of o, by the shorter way round.
func (s Seq) Sub(o Seq) int64 { return int64(int32((s-o)<<1) >> 1) }

// Number turns s into a count of packets since isn that does not wrap, taking
// the one closest to near. A packet from before the first is negative.
func (s Seq) Number(isn Seq, near uint64) int64 { return int64(near) + s.Sub(isn.Add(near)) }

// MessageWord is the second word of a data packet: the packet's place in its
// message, and the message's number.
type MessageWord uint32

// The flags of a MessageWord.
const (
	MessageFirst   MessageWord = 1 << 31
	MessageLast    MessageWord = 1 << 30
	MessageInOrder MessageWord = 1 << 29
)

// lastMessageNumber is followed by 1: libudt never sends 0 or 2^29-1.
const lastMessageNumber = 1<<29 - 2

// NthMessage returns the word, without flags, of the message that has n before it.
func NthMessage(n uint64) MessageWord { return MessageWord(n%lastMessageNumber) + 1 }

// Number returns w without its flags.
func (w MessageWord) Number() MessageWord { return w & (MessageInOrder - 1) }

// Since returns how many messages w comes after an earlier one.
func (w MessageWord) Since(earlier MessageWord) int {
	return int((w.Number() + lastMessageNumber - earlier.Number()) % lastMessageNumber)
}
