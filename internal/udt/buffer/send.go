package buffer

// Send holds written bytes until they are acknowledged. Bytes are addressed
// by their offset in the stream.
type Send struct {
	pages     pages
	pageBytes uint64
	base      uint64 // offset of the first page's first byte
	end       uint64 // offset after the last committed byte
	onLoan    bool   // between Reserve and Commit
}

// NewSend returns an empty buffer for packets of a given payload size.
func NewSend(budget *Budget, payloadBytes int) Send {
	p := newPages(&sendPools, budget, payloadBytes)
	return Send{pages: p, pageBytes: uint64(p.slots * payloadBytes)}
}

// End returns the offset after the last byte written.
func (s *Send) End() uint64 { return s.end }

// missingPages returns how many pages n more bytes need.
func (s *Send) missingPages(n int) int {
	return max(0, int((s.end-s.base+uint64(n)+s.pageBytes-1)/s.pageBytes)-s.pages.Len())
}

// Fits reports whether the budget has room for n more bytes.
func (s *Send) Fits(n int) bool { return s.missingPages(n) <= s.pages.spare() }

// Reserve lends the free space at the end, or nil if the budget has none.
// The borrower may fill it while other methods run, and must then Commit.
func (s *Send) Reserve() []byte {
	if n := s.missingPages(1); n > 0 && !s.pages.extend(n) {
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

// Prepare returns the part of d to fill next. It is as long as the free space in
// the buffer's last page, so that later drafts can be adopted without a copy.
func (s *Send) Prepare(d *Draft) []byte {
	if d.page == nil {
		d.page = sendPools.get(s.pages.class)
	}
	n := s.pageBytes - (s.end-s.base)%s.pageBytes
	return d.page.data[:n:n]
}

// Adopt appends the first n bytes of d by taking its page. It reports false if
// the buffer does not end with a full page, or the budget has no room.
func (s *Send) Adopt(d *Draft, n int) bool {
	if s.missingPages(1) == 0 || !s.pages.charge(1) {
		return false
	}
	s.pages.Push(d.page)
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

// Append copies in all of p, or nothing if the budget lacks the room.
func (s *Send) Append(p []byte) bool {
	if !s.pages.extend(s.missingPages(len(p))) {
		return false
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
	at := offset - s.base
	return (*s.pages.At(int(at / s.pageBytes))).data[at%s.pageBytes : s.pageBytes]
}

// Release frees the bytes before offset.
func (s *Send) Release(offset uint64) {
	if offset == s.end && !s.onLoan {
		s.pages.recycle(s.pages.Len())
		s.base = s.end
		return
	}
	n := (offset - s.base) / s.pageBytes
	s.pages.recycle(int(n))
	s.base += n * s.pageBytes
}

// Trim frees what an empty buffer still holds.
func (s *Send) Trim() { s.pages.Trim() }

// Abandon frees everything, even with space on loan.
func (s *Send) Abandon() {
	s.pages.abandon(s.onLoan)
	s.base = s.end
}
