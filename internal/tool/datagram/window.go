package datagram

import "math/bits"

const blockPackets = 32

// window remembers which of the latest numbers have arrived. Each entry names its
// block, so a jump ahead clears nothing and costs no more than any other packet.
type window []struct{ block, seen uint32 }

// newWindow returns one for at least half as many packets, and at most as many.
func newWindow(packets int) window {
	return make(window, 1<<(bits.Len(uint(max(packets/blockPackets, 2)))-1))
}

// reach is how far behind the highest a number may be for add to know it.
func (w window) reach() int64 { return int64(len(w)-1) * blockPackets }

// add reports whether a number is new.
func (w window) add(number int64) bool {
	block, bit := uint32(uint64(number)/blockPackets), uint32(1)<<(uint64(number)%blockPackets)
	entry := &w[block&uint32(len(w)-1)]
	if entry.block != block {
		entry.block, entry.seen = block, 0
	}
	isNew := entry.seen&bit == 0
	entry.seen |= bit
	return isNew
}
