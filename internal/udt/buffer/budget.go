// Package buffer holds a connection's payload, in pages that are taken from a
// pool on demand and counted against a budget that connections share.
package buffer

import (
	"math"
	"math/bits"
	"sync/atomic"
)

const (
	// MaxPageBytes is the most that one page holds.
	MaxPageBytes = 1 << 16
	// maxPageSlots lets one word be a page's bitmap.
	maxPageSlots = 64
)

// Budget bounds the memory of many buffers. Each is promised one page, so it
// can always make progress, and may grow only while it holds less than remains
// free. It is safe for concurrent use. A nil Budget is unlimited.
type Budget struct {
	limitBytes int64
	usedBytes  atomic.Int64
	// takenBytes also counts the page promised to each empty buffer.
	takenBytes atomic.Int64
}

// NewBudget returns a budget of so many bytes.
func NewBudget(limitBytes int64) *Budget { return &Budget{limitBytes: limitBytes} }

// UsedBytes returns what the buffers hold now.
func (b *Budget) UsedBytes() int64 { return b.usedBytes.Load() }

// Admits reports whether n more buffers can be promised their page.
func (b *Budget) Admits(n int) bool { return b.takenBytes.Load()+int64(n)*MaxPageBytes <= b.limitBytes }

// ShareBytes returns the most that one buffer can ever hold.
func (b *Budget) ShareBytes() int64 {
	if b == nil {
		return math.MaxInt64
	}
	return b.limitBytes / 2
}

// pages is a run of pages, each with room for a whole number of full packets.
type pages struct {
	Ring[*page]
	pools  *poolSet
	budget *Budget
	slots  int // packets in a page
	class  int // log2 of a page's allocation
}

const unlimitedPages = math.MaxInt32 / maxPageSlots

// newPages takes the promised page from the budget, until abandon.
func newPages(pools *poolSet, budget *Budget, payloadBytes int) pages {
	slots := min(maxPageSlots, MaxPageBytes/payloadBytes)
	p := pages{pools: pools, budget: budget, slots: slots, class: bits.Len(uint(slots*payloadBytes - 1))}
	if budget != nil {
		budget.takenBytes.Add(p.bytes(1))
	}
	return p
}

func (p *pages) bytes(pages int) int64 { return int64(pages) << p.class }

// spare returns how many more pages the budget allows.
func (p *pages) spare() int {
	if p.budget == nil {
		return unlimitedPages
	}
	return p.spareAt(p.budget.takenBytes.Load())
}

func (p *pages) spareAt(takenBytes int64) int {
	free, taken := (p.budget.limitBytes-takenBytes)>>p.class, max(p.Len(), 1)
	return int(min(max(free-int64(taken), 0)/2, unlimitedPages)) + taken - p.Len()
}

// charge books n more pages, or reports that the budget does not allow them all.
func (p *pages) charge(n int) bool {
	for b := p.budget; b != nil && n > 0; {
		taken := b.takenBytes.Load()
		if n > p.spareAt(taken) {
			return false
		}
		if b.takenBytes.CompareAndSwap(taken, taken+p.bytes(p.Len()+n-max(p.Len(), 1))) {
			b.usedBytes.Add(p.bytes(n))
			break
		}
	}
	return true
}

// refund gives back the first n pages' share of the budget, before they go.
func (p *pages) refund(n int) {
	if p.budget != nil && n > 0 {
		p.budget.usedBytes.Add(-p.bytes(n))
		p.budget.takenBytes.Add(-p.bytes(p.Len() - max(p.Len()-n, 1)))
	}
}

// extend adds n pages, or none if the budget does not allow them all.
func (p *pages) extend(n int) bool {
	if !p.charge(n) {
		return false
	}
	for range n {
		p.Push(p.pools.get(p.class))
	}
	return true
}

// recycle returns the first n pages to the pool.
func (p *pages) recycle(n int) {
	p.refund(n)
	for range n {
		p.Pop().free()
	}
}

// abandon gives up every page and leaves the budget. If some are on loan they
// go to the garbage collector, since the borrower may still be copying.
func (p *pages) abandon(onLoan bool) {
	if onLoan {
		p.refund(p.Len())
	} else {
		p.recycle(p.Len())
	}
	if p.budget != nil {
		p.budget.takenBytes.Add(-p.bytes(1))
	}
	p.Ring, p.budget = Ring[*page]{}, nil
}
