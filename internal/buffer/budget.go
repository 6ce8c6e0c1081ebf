// Package buffer holds a connection's payload, in pages that are taken from a
// pool on demand and counted against a budget that connections share.
package buffer

import (
	"math"
	"math/bits"
	"sync"
	"sync/atomic"
)

const (
	// MaxPageBytes is the most that one page holds.
	MaxPageBytes = 1 << 16
	// maxPageSlots lets one word be a page's bitmap.
	maxPageSlots = 64
)

// Budget bounds the memory of many buffers. A buffer may grow only while it
// holds less than remains free, so greedy ones cannot shut out a newcomer.
// It is safe for concurrent use. A nil Budget is unlimited.
type Budget struct {
	limitBytes int64
	usedBytes  atomic.Int64
}

// NewBudget returns a budget of so many bytes.
func NewBudget(limitBytes int64) *Budget { return &Budget{limitBytes: limitBytes} }

// UsedBytes returns what the buffers hold now.
func (b *Budget) UsedBytes() int64 { return b.usedBytes.Load() }

// ShareBytes returns the most that one buffer can ever hold.
func (b *Budget) ShareBytes() int64 {
	if b == nil {
		return math.MaxInt64
	}
	return b.limitBytes / 2
}

// spare returns how many more pages a buffer that holds some may take.
func (b *Budget) spare(usedBytes int64, heldPages int, pageBytes int64) int {
	free := (b.limitBytes - usedBytes) / pageBytes
	if heldPages == 0 && free == 1 {
		return 1
	}
	return int(min(max(free-int64(heldPages), 0)/2, math.MaxInt32/maxPageSlots))
}

// page is pooled by the size of its data, a power of two.
type page struct {
	data []byte
	// The rest describes a receive buffer's slots, one bit or element each.
	have, claimed, done uint64
	size                [maxPageSlots]uint16
	word                [maxPageSlots]uint32
}

var pools [17]sync.Pool

// pages is a run of pages, each with room for a whole number of full packets.
type pages struct {
	Ring[*page]
	budget *Budget
	slots  int // packets in a page
	class  int // log2 of a page's allocation
}

func newPages(budget *Budget, payloadBytes int) pages {
	slots := min(maxPageSlots, MaxPageBytes/payloadBytes)
	return pages{budget: budget, slots: slots, class: bits.Len(uint(slots*payloadBytes - 1))}
}

func (p *pages) spare() int {
	if p.budget == nil {
		return math.MaxInt32 / maxPageSlots
	}
	return p.budget.spare(p.budget.UsedBytes(), p.Len(), 1<<p.class)
}

// extend adds n pages, or none if the budget does not allow them all.
func (p *pages) extend(n int) bool {
	for b := p.budget; b != nil; {
		used := b.UsedBytes()
		if n > b.spare(used, p.Len(), 1<<p.class) {
			return false
		}
		if b.usedBytes.CompareAndSwap(used, used+int64(n)<<p.class) {
			break
		}
	}
	for range n {
		pg, ok := pools[p.class].Get().(*page)
		if !ok {
			pg = &page{data: make([]byte, 1<<p.class)}
		}
		pg.have, pg.claimed, pg.done = 0, 0, 0
		p.Push(pg)
	}
	return true
}

// recycle returns the first n pages to the pool.
func (p *pages) recycle(n int) {
	for range n {
		pools[p.class].Put(p.Pop())
	}
	p.refund(n)
}

// abandon gives up every page. If some are on loan they are left to the
// garbage collector, since the borrower may still be copying.
func (p *pages) abandon(onLoan bool) {
	if onLoan {
		p.refund(p.Len())
	} else {
		p.recycle(p.Len())
	}
	p.Ring = Ring[*page]{}
}

func (p *pages) refund(n int) {
	if p.budget != nil && n > 0 {
		p.budget.usedBytes.Add(-int64(n) << p.class)
	}
}
