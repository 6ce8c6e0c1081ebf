package buffer

// Send holds written bytes until they are acknowledged. Bytes are addressed
// by their offset in the stream.
type Send struct {
	pages        pages
	payloadBytes int
	base         uint64 // offset of the first page's first byte
	end          uint64 // offset after the last committed byte
	onLoan       bool   // between Reserve and Commit
}

// NewSend returns an empty buffer for packets of a given payload size.
func NewSend(owner Owner, payloadBytes int) Send {
	return Send{pages: newPages(&sendPools, owner, payloadBytes, MaxPageBytes), payloadBytes: payloadBytes}
}

// End returns the offset after the last byte written.
func (s *Send) End() uint64 { return s.end }

func (s *Send) pageBytes() uint64 { return uint64(s.pages.slots * s.payloadBytes) }

// missingPages returns how many pages n more bytes need.
func (s *Send) missingPages(n int) int {
	return max(0, int((s.end-s.base+uint64(n)+s.pageBytes()-1)/s.pageBytes())-s.pages.Len())
}

// regrowPages of space end a time of small pages.
const regrowPages = 4

// Fits reports whether the budget has space for n more bytes. Only an empty
// buffer may use a reservation.
func (s *Send) Fits(n int) bool {
	p := &s.pages
	spare := p.spare(p.Len() == 0)
	if p.shape != p.large && p.bytes(spare) >= p.large.bytes(regrowPages) {
		spare = 0 // large pages are faster, and only an empty buffer can have them
	}
	return s.missingPages(n) <= spare
}

// extend adds the pages for n more bytes, or none if the budget does not allow them all.
func (s *Send) extend(n int) bool {
	p := &s.pages
	if !s.Fits(n) {
		return false
	}
	missing := s.missingPages(n)
	if missing > 0 && !p.charge(p.bytes(missing), p.Len() == 0) {
		return false
	}
	for range missing {
		p.add(p.pools.get(p.class))
	}
	return true
}

// Reserve lends the free space at the end, or nil if the budget has none.
// The borrower may fill it while other methods run, and must then Commit.
func (s *Send) Reserve() []byte {
	// Others may take the space for a large page first. The small one of the minimum remains.
	if s.missingPages(1) > 0 && !s.extend(1) && !s.extend(1) {
		return nil
	}
	s.onLoan = true
	return s.pageFrom(s.end)
}

// Commit appends the first n bytes of the reserved space.
func (s *Send) Commit(n int) {
	s.end += uint64(n)
	s.onLoan = false
}

// Draft is a page that its holder fills at leisure, outside any buffer or
// budget. The zero Draft has no page yet.
type Draft struct{ page *page }

// draftBytes is the space that io.Copy gives a source, and so the longest
// record that one can count on.
const draftBytes = 32 << 10

// Prepare returns the part of d to fill next. If it can be, it is as long as the
// free space in the last page, so that later drafts can be adopted without a copy.
func (s *Send) Prepare(d *Draft) []byte {
	if d.page == nil {
		d.page = sendPools.get(largeClass)
	}
	n := max(s.pageBytes()-(s.end-s.base)%s.pageBytes(), draftBytes)
	return d.page.data[:n:n]
}

// Adopt appends the first n bytes of d by taking its page. It reports false if
// the buffer does not end with a full page, or the budget has no space.
func (s *Send) Adopt(d *Draft, n int) bool {
	p := &s.pages
	if p.spare(false) == 0 || p.class != largeClass || s.missingPages(1) == 0 || !p.charge(p.bytes(1), false) {
		return false
	}
	p.add(d.page)
	s.end += uint64(n)
	d.page = nil
	return true
}

// Discard returns d's page to the pool.
func (d *Draft) Discard() {
	if d.page != nil {
		d.page.free()
		d.page = nil
	}
}

// MayAsk reports whether an Append that fails would queue for a reservation.
func (s *Send) MayAsk() bool { return s.pages.Len() == 0 && !s.pages.asked }

// Defer says whether the peer lacks a reader that waits for the next message.
func (s *Send) Defer(deferred bool) { s.pages.setDeferred(deferred) }

// Held reports whether a message waits for a reservation, and so for such a reader.
func (s *Send) Held() bool { return s.pages.deferred && s.pages.asked && !s.pages.reserved.Load() }

// Withdraw gives up the reservation of a message that will not be appended after all.
func (s *Send) Withdraw() {
	if s.pages.Len() == 0 {
		s.pages.endReservation()
	}
}

// Append copies in all of p, or nothing if the budget lacks the space. An empty
// buffer then queues for a reservation.
func (s *Send) Append(p []byte) bool {
	if !s.extend(len(p)) {
		if s.MayAsk() {
			s.pages.askReservation()
		}
		return false
	}
	if s.pages.deferred || !s.pages.reserved.Load() {
		s.pages.endReservation() // which a message that nobody reads would never give back
	}
	for len(p) > 0 {
		n := copy(s.pageFrom(s.end), p)
		s.end += uint64(n)
		p = p[n:]
	}
	return true
}

// Slice returns up to n written bytes from offset, stopping at a page's end.
func (s *Send) Slice(offset uint64, n int) []byte {
	b := s.pageFrom(offset)
	return b[:min(uint64(len(b)), uint64(n), s.end-offset)]
}

func (s *Send) pageFrom(offset uint64) []byte {
	at, size := offset-s.base, s.pageBytes()
	return (*s.pages.At(int(at / size))).data[at%size : size]
}

// Release frees the bytes before offset.
func (s *Send) Release(offset uint64) {
	s.pages.movedBytes = int64(offset)
	if offset == s.end && !s.onLoan {
		s.pages.recycle(s.pages.Len())
		s.base = s.end
		return
	}
	n := (offset - s.base) / s.pageBytes()
	s.pages.recycle(int(n))
	s.base += n * s.pageBytes()
}

// Trim frees what an empty buffer still holds.
func (s *Send) Trim() { s.pages.Trim() }

// Abandon frees everything, even with space on loan.
func (s *Send) Abandon() {
	s.pages.abandon(s.onLoan)
	s.base = s.end
}
