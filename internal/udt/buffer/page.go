package buffer

import "sync"

// warmPages are kept for good in each pool, which is 4 MiB or less.
const warmPages = 64

// page is pooled by the size of its data, a power of two.
type page struct {
	data      []byte
	home      *pool
	costBytes int // to the budget
	filling
}

// filling describes a receive page, whose packets lie end to end in the order
// that they came. It has one bit or element for each slot.
type filling struct {
	have, claimed, done uint64
	filledBytes         int
	start, size         [maxPageSlots]uint16
	word                [maxPageSlots]uint32
}

// pool hands out the page that was freed last, which is still in the CPU's
// caches. A sync.Pool alone would not: pages are taken on one core and freed
// on another, and between cores it gives the oldest first.
type pool struct {
	mu   sync.Mutex // only ever tried, since loops and callers share it
	warm []*page
	cold sync.Pool // the overflow, which the garbage collector may take
}

// poolSet has a pool for each log2 of a page's size.
type poolSet [largeClass + 1]pool

// A receive page has just been read when it is freed, whereas a send page has
// lain untouched for a round trip. Mixing them would cool the receive side.
var sendPools, receivePools poolSet

func (s *poolSet) get(class int) *page {
	p := &s[class]
	pg := p.take()
	if pg == nil {
		return &page{data: make([]byte, 1<<class), home: p}
	}
	pg.have, pg.claimed = 0, 0
	pg.done, pg.filledBytes = 0, 0
	return pg
}

func (p *pool) take() (pg *page) {
	if p.mu.TryLock() {
		defer p.mu.Unlock()
		if last := len(p.warm) - 1; last >= 0 {
			pg, p.warm[last] = p.warm[last], nil
			p.warm = p.warm[:last]
			return pg
		}
	}
	pg, _ = p.cold.Get().(*page)
	return pg
}

func (pg *page) free() {
	p := pg.home
	if p.mu.TryLock() {
		defer p.mu.Unlock()
		if len(p.warm) < warmPages {
			p.warm = append(p.warm, pg)
			return
		}
	}
	p.cold.Put(pg)
}
