package buffer

import "math/bits"

// Receive holds packets, in any order, until they are read. Each has a slot,
// addressed by its number. Pages are allocated without holes, so a missing
// packet always has space when one after it did. A page is charged for in full
// until it has all its packets, but takes only the memory that they need.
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
func NewReceive(owner Owner, slotBytes int) Receive {
	return Receive{pages: newPages(&receivePools, owner, slotBytes, maxPageSlots), slotBytes: slotBytes}
}

// StartAt makes n the first packet of an empty buffer.
func (r *Receive) StartAt(n uint64) {
	r.base = n
	r.head, r.top = n, n
}

// Head returns the number of the first packet not yet consumed.
func (r *Receive) Head() uint64 { return r.head }

// Affordable returns the first number that the budget has no space for. Only
// packets that are urgent, because a message waits for them, may use a reservation.
func (r *Receive) Affordable(urgent bool) uint64 {
	pages := r.pages.Len() + r.pages.spare(urgent)
	return r.base + uint64(pages)*uint64(r.pages.slots)
}

// SlackBytes returns how much may wait for a reader that has taken nothing.
func (r *Receive) SlackBytes() int64 { return r.pages.slackBytes() }

// AskReservation queues for the space to finish a message, and reports whether it has come.
func (r *Receive) AskReservation() bool {
	r.pages.askReservation()
	return r.pages.reserved.Load()
}

// Withdraw gives up the place in that queue, or the reservation if what it holds has space without.
func (r *Receive) Withdraw() { r.pages.endReservation() }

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
func (r *Receive) Put(n uint64, payload []byte, word uint32, urgent bool) Outcome {
	pg, slot := r.locate(n)
	if pg == nil {
		if !r.extend(n, len(payload), urgent) {
			return NoRoom
		}
		pg, slot = r.locate(n)
	}
	if pg.have&(1<<slot) != 0 {
		return Duplicate
	}
	at, end := pg.filledBytes, pg.filledBytes+len(payload)
	if end > len(pg.data) {
		pg = r.resize(n, r.classFor(end, len(payload)))
	}
	pg.have |= 1 << slot
	pg.start[slot], pg.size[slot] = uint16(at), uint16(len(payload))
	pg.word[slot], pg.filledBytes = word, end
	copy(pg.data[at:], payload)
	r.top = max(r.top, n+1)
	if ahead := at + slotsAhead*r.slotBytes; r.pages.Len() > warmPages && ahead+r.slotBytes <= len(pg.data) {
		// Data that waits behind a hole outgrows the caches, and each store
		// would wait for memory.
		prefetch(pg.data[ahead:][:r.slotBytes])
	}
	if end <= pg.costBytes/2 && bits.OnesCount64(pg.have) == r.pages.slots {
		r.settle(n, pg)
	}
	return Stored
}

// classFor sizes a page for so many bytes. A full packet foretells more of them.
func (r *Receive) classFor(filledBytes, lastBytes int) int {
	if lastBytes == r.slotBytes {
		return r.pages.class
	}
	return min(max(classOf(filledBytes), leastClass), r.pages.class)
}

// extend adds the pages up to packet n's, or none if the budget does not allow them all.
func (r *Receive) extend(n uint64, payloadBytes int, urgent bool) bool {
	p := &r.pages
	spare := p.spare(urgent)
	missing := int(n-r.base)/p.slots + 1 - p.Len()
	if missing > spare || !p.charge(p.bytes(missing), urgent) {
		return false
	}
	for range missing {
		p.add(p.pools.get(r.classFor(payloadBytes, payloadBytes)))
	}
	return true
}

// resize moves packet n's page to another class.
func (r *Receive) resize(n uint64, class int) *page {
	i := int(n-r.base) / r.pages.slots
	old, pg := *r.pages.At(i), r.pages.pools.get(class)
	pg.filling, pg.costBytes = old.filling, old.costBytes
	copy(pg.data, old.data[:old.filledBytes])
	*r.pages.At(i) = pg
	r.pages.use(len(pg.data) - len(old.data))
	if i > 0 || !r.onLoan {
		old.free()
	}
	return pg
}

// settle gives back what packet n's page will not need, now that it is complete.
func (r *Receive) settle(n uint64, pg *page) {
	if class := r.classFor(pg.filledBytes, 0); 1<<class < len(pg.data) {
		pg = r.resize(n, class)
	}
	r.pages.refund(int64(pg.costBytes - len(pg.data)))
	pg.costBytes = len(pg.data)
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
	from := int(pg.start[first])
	to, stop := from, first+int(min(end-r.head, uint64(r.pages.slots-first)))
	for slot := first; slot < stop && int(pg.start[slot]) == to; slot++ {
		to += int(pg.size[slot])
	}
	r.onLoan = true
	return pg.data[from+r.headBytes : to]
}

// Consume frees the first n bytes of what Peek returned.
func (r *Receive) Consume(n int) {
	r.onLoan = false
	r.pages.movedBytes += int64(n)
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
	return pg.data[pg.start[slot]:][:pg.size[slot]], pg.word[slot], pg.claimed&(1<<slot) != 0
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
		r.pages.movedBytes += int64(pg.size[slot])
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
