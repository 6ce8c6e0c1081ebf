package buffer

import "math/bits"

const (
	// MaxPageBytes is the most that one page holds.
	MaxPageBytes = 1 << largeClass
	// A class is the log2 of a page's allocation. Pages are large unless memory
	// is short, and only a receive page with little in it is smaller than small.
	largeClass = 16
	smallClass = 14
	leastClass = 10
	// maxPageSlots lets one word be a receive page's bitmap.
	maxPageSlots = 64
)

func classOf(bytes int) int { return bits.Len(uint(max(bytes, 1) - 1)) }

// shape is the size of a buffer's pages, which have space for a whole number of full packets.
type shape struct{ slots, class int }

func shapeOf(class, payloadBytes, maxSlots int) shape {
	slots := min(maxSlots, 1<<class/payloadBytes)
	return shape{slots, classOf(slots * payloadBytes)}
}

func (s shape) bytes(pages int) int64 { return int64(pages) << s.class }

// pages is a run of pages of one shape, which can change while there are none.
type pages struct {
	Ring[*page]
	*account
	shape
	large, small shape
	pools        *poolSet
}

func newPages(pools *poolSet, owner Owner, payloadBytes, maxSlots int) pages {
	large, small := shapeOf(largeClass, payloadBytes, maxSlots), shapeOf(smallClass, payloadBytes, maxSlots)
	return pages{account: newAccount(owner), shape: large, large: large, small: small, pools: pools}
}

// spare returns how many more pages the budget allows, and picks their shape if it can.
func (p *pages) spare(urgent bool) int {
	space := p.spaceBytes(urgent)
	if p.Len() == 0 {
		p.shape = p.large
		if space < p.large.bytes(1) {
			p.shape = p.small
		}
	}
	return int(min(space>>p.class, 1<<24))
}

// add appends a page that has been charged for in full.
func (p *pages) add(pg *page) {
	pg.costBytes = 1 << p.class
	p.use(len(pg.data))
	p.Push(pg)
}

// refund keeps one page booked while there are any, so that the page in which
// a long message ends, and the next begins, needs no reservation.
func (p *pages) refund(bytes int64) { p.account.refund(bytes, p.bytes(min(p.Len(), 1))) }

// recycle returns the first n pages to the pool.
func (p *pages) recycle(n int) { p.drop(n, true) }

func (p *pages) drop(n int, reuse bool) {
	if n == 0 {
		return
	}
	var cost, used int
	for range n {
		pg := p.Pop()
		cost, used = cost+pg.costBytes, used+len(pg.data)
		if reuse {
			pg.free()
		}
	}
	p.use(-used)
	p.refund(int64(cost))
	if p.heldBytes <= p.bookedBytes+MaxPageBytes {
		p.endReservation()
	}
}

// abandon gives up every page and leaves the budget. If some are on loan they
// go to the garbage collector, since the borrower may still be copying.
func (p *pages) abandon(onLoan bool) {
	p.drop(p.Len(), !onLoan)
	p.close()
	p.Ring = Ring[*page]{}
}
