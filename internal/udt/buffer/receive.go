package buffer

import "math/bits"

// Receive holds packets, in any order, until they are read. Each has a slot,
// addressed by its number. Pages are allocated without holes, so a missing
// packet always has room when one after it did.
type Receive struct {
	pages     pages
	slotBytes int
	base      uint64 // number of the first page's first slot
	head      uint64 // first slot not yet consumed
	headBytes int    // consumed part of that slot
	top       uint64 // first slot after all that were filled
	onLoan    bool   // between Peek and Consume
}

// NewReceive returns an empty buffer for payloads of up to slotBytes.
func NewReceive(budget *Budget, slotBytes int) Receive {
	return Receive{pages: newPages(&receivePools, budget, slotBytes), slotBytes: slotBytes}
}

// StartAt makes n the first packet of an empty buffer.
func (r *Receive) StartAt(n uint64) { r.base, r.head, r.top = n, n, n }

// Head returns the number of the first packet not yet consumed.
func (r *Receive) Head() uint64 { return r.head }

// Affordable returns the first number that the budget has no room for.
func (r *Receive) Affordable() uint64 {
	return r.base + uint64(r.pages.Len()+r.pages.spare())*uint64(r.pages.slots)
}

// locate returns packet n's page, or nil if it has none yet, and its slot there.
func (r *Receive) locate(n uint64) (*page, int) {
	at, slots := uint32(n-r.base), uint32(r.pages.slots)
	if i := int(at / slots); i < r.pages.Len() {
		return *r.pages.At(i), int(at % slots)
	}
	return nil, 0
}

// Outcome is what became of a packet offered to Put.
type Outcome uint8

// The outcomes.
const (
	Stored Outcome = iota
	Duplicate
	NoRoom
)

// slotsAhead is how far ahead of a deep buffer's stores its memory is fetched.
const slotsAhead = 2

// Put stores packet n, which is not before Head, with a word of the caller's.
// An empty payload fills the slot with nothing.
func (r *Receive) Put(n uint64, payload []byte, word uint32) Outcome {
	pg, slot := r.locate(n)
	if pg == nil {
		if !r.pages.extend(int(n-r.base)/r.pages.slots + 1 - r.pages.Len()) {
			return NoRoom
		}
		pg, slot = r.locate(n)
	}
	if pg.have&(1<<slot) != 0 {
		return Duplicate
	}
	pg.have |= 1 << slot
	pg.size[slot], pg.word[slot] = uint16(len(payload)), word
	copy(pg.data[slot*r.slotBytes:], payload)
	r.top = max(r.top, n+1)
	if r.pages.Len() > warmPages && slot+slotsAhead < r.pages.slots {
		// Data that waits behind a hole outgrows the caches, and each store
		// would wait for memory.
		prefetch(pg.data[(slot+slotsAhead)*r.slotBytes:][:r.slotBytes])
	}
	return Stored
}

// NextMissing returns the first number in [from, to) with no packet, or to.
func (r *Receive) NextMissing(from, to uint64) uint64 { return r.search(from, to, false) }

// NextPresent returns the first number in [from, to) with a packet, or to.
func (r *Receive) NextPresent(from, to uint64) uint64 { return r.search(from, to, true) }

func (r *Receive) search(from, to uint64, present bool) uint64 {
	for from < to {
		pg, slot := r.locate(from)
		if pg == nil {
			if present {
				return to
			}
			return from
		}
		wanted := pg.have
		if !present {
			wanted = ^wanted
		}
		skip, left := bits.TrailingZeros64(wanted>>slot), r.pages.slots-slot
		if skip < left {
			return min(from+uint64(skip), to)
		}
		from += uint64(left)
	}
	return to
}

// Peek lends the longest unbroken run of bytes at the head. Every packet from
// Head up to end must be present, and there must be one. The borrower may read
// while other methods run, and must then Consume.
func (r *Receive) Peek(end uint64) []byte {
	pg, first := r.locate(r.head)
	last, stop := first, first+int(min(end-r.head, uint64(r.pages.slots-first)))
	for last+1 < stop && int(pg.size[last]) == r.slotBytes {
		last++
	}
	r.onLoan = true
	return pg.data[first*r.slotBytes+r.headBytes : last*r.slotBytes+int(pg.size[last])]
}

// Consume frees the first n bytes of what Peek returned.
func (r *Receive) Consume(n int) {
	r.onLoan = false
	pg, slot := r.locate(r.head)
	for r.headBytes += n; r.headBytes > 0 && r.headBytes >= int(pg.size[slot]); slot++ {
		r.headBytes -= int(pg.size[slot])
		r.head++
	}
	r.recycle()
}

func (r *Receive) recycle() {
	if r.head == r.top {
		r.pages.recycle(r.pages.Len())
		r.StartAt(r.head)
		return
	}
	n := int(r.head-r.base) / r.pages.slots
	r.pages.recycle(n)
	r.base += uint64(n * r.pages.slots)
}

// Packet returns what was stored for n, and whether it has been claimed.
func (r *Receive) Packet(n uint64) (payload []byte, word uint32, claimed bool) {
	pg, slot := r.locate(n)
	return pg.data[slot*r.slotBytes:][:pg.size[slot]], pg.word[slot], pg.claimed&(1<<slot) != 0
}

// Claim marks the present packets in [from, to) as spoken for.
func (r *Receive) Claim(from, to uint64) {
	for n := from; n < to; n++ {
		pg, slot := r.locate(n)
		pg.claimed |= 1 << slot
	}
}

// Retire consumes the present packets in [from, to), which may lie anywhere.
// Their slots are freed once all before them are. It does not mix with Peek.
func (r *Receive) Retire(from, to uint64) {
	for n := from; n < to; n++ {
		pg, slot := r.locate(n)
		pg.claimed |= 1 << slot
		pg.done |= 1 << slot
	}
	for r.head < r.top {
		if pg, slot := r.locate(r.head); pg.done&(1<<slot) == 0 {
			break
		}
		r.head++
	}
	r.recycle()
}

// Trim frees what an empty buffer still holds.
func (r *Receive) Trim() { r.pages.Trim() }

// Abandon frees everything, even with bytes on loan. The buffer is then unusable.
func (r *Receive) Abandon() { r.pages.abandon(r.onLoan) }
