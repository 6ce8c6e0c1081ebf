// Package buffer holds a connection's payload, in pages that are taken from a
// pool on demand and counted against a budget that connections share.
package buffer

import (
	"container/list"
	"math"
	"sync"
	"sync/atomic"
)

const (
	// MinimumBytes belong to each buffer whatever the others hold, so that it
	// can always make progress.
	MinimumBytes = 1 << smallClass
	// throughputRatio bytes must have passed through a buffer for each that it holds
	// once half of the budget is taken.
	throughputRatio = 32
	// The first readers to fall behind share so much, and each has at most slackBytes.
	slackPoolBytes, slackBytes = 32 << 20, 4 << 20

	unlimitedBytes = math.MaxInt64 / 4
)

// Budget bounds the memory of many buffers. 25% is kept for the minimums of new
// buffers. Space for one longest message is reserved too, so that reassembly cannot
// deadlock. Of what those and the other buffers' minimums leave, any buffer may grow
// into two thirds, and only one that data has been passing through into the last
// third. No buffer takes all that is left.
// It is safe for concurrent use. A nil Budget is unlimited.
type Budget struct {
	limitBytes, reservationBytes int64
	usedBytes                    atomic.Int64
	// takenBytes also counts the minimums and what is reserved.
	takenBytes atomic.Int64
	accounts   atomic.Int64
	// hasMessages is set for good by the first buffer of messages.
	hasMessages atomic.Bool

	mu           sync.Mutex
	reservations int
	queue        list.List // of the accounts that wait for one
	later        list.List // of those that wait, and are deferred
	waiting      atomic.Bool
}

// NewReceiveBudget returns a budget of so many bytes for Receive buffers. Its
// reservation allows for pages that packets fill only half of.
func NewReceiveBudget(limitBytes int64) *Budget {
	b := &Budget{limitBytes: limitBytes}
	b.reservationBytes = 2 * b.MessageBytes()
	return b
}

// NewSendBudget returns a budget of so many bytes for Send buffers. Its reservation
// is in large pages, which packets of any size fill seven eighths of.
func NewSendBudget(limitBytes int64) *Budget {
	const leastFill = MaxPageBytes / 8 * 7
	b := &Budget{limitBytes: limitBytes}
	b.reservationBytes = (b.MessageBytes() + leastFill - 1) / leastFill * MaxPageBytes
	return b
}

// UsedBytes returns what the buffers hold now.
func (b *Budget) UsedBytes() int64 { return b.usedBytes.Load() }

// ShareBytes returns the most that one buffer can ever hold.
func (b *Budget) ShareBytes() int64 {
	if b == nil {
		return math.MaxInt64
	}
	return b.limitBytes / 2
}

// usableBytes keeps one reservation back, if there are messages or are about to be.
func (b *Budget) usableBytes(messages bool) int64 {
	if messages || b.hasMessages.Load() {
		return b.limitBytes - b.reservationBytes
	}
	return b.limitBytes
}

// ceilingBytes is what only minimums may raise takenBytes above.
func (b *Budget) ceilingBytes() int64 { return b.usableBytes(false) - b.limitBytes/4 }

// take reports false, having taken nothing, if the bytes do not fit under a limit.
func (b *Budget) take(bytes, limitBytes int64) bool {
	for {
		taken := b.takenBytes.Load()
		if taken+bytes > limitBytes {
			return false
		}
		if b.takenBytes.CompareAndSwap(taken, taken+bytes) {
			return true
		}
	}
}

// Admit sets a minimum aside for a buffer that is yet to be made, if there is
// space. Dismiss ends that, whether or not the buffer came to be.
func (b *Budget) Admit(messages bool) bool { return b.take(MinimumBytes, b.usableBytes(messages)) }

// Dismiss undoes an Admit.
func (b *Budget) Dismiss() { b.takenBytes.Add(-MinimumBytes) }

// Owner says whose a buffer is. The zero Owner has a stream and no limit.
type Owner struct {
	Budget   *Budget
	Messages bool
	// Wake, if set, is called from any goroutine when the buffer gets its reservation.
	Wake func()
}

// account is one buffer's part of a budget.
type account struct {
	Owner
	heldBytes int64
	// bookedBytes are in takenBytes. They are less than heldBytes only during a reservation.
	bookedBytes int64
	movedBytes  int64

	asked    bool // for a reservation
	deferred bool // nobody waits to read its message
	reserved atomic.Bool
	place    *list.Element // under the budget's lock
}

func newAccount(owner Owner) *account {
	a := &account{Owner: owner}
	if b := a.Budget; b != nil {
		b.accounts.Add(1)
		if a.Messages {
			b.hasMessages.Store(true)
		}
	}
	a.book(MinimumBytes)
	return a
}

func (a *account) book(bytes int64) {
	if b := a.Budget; b != nil && bytes != a.bookedBytes {
		b.takenBytes.Add(bytes - a.bookedBytes)
	}
	a.bookedBytes = bytes
}

// use counts memory that is really held, as opposed to set aside.
func (a *account) use(bytes int) {
	if a.Budget != nil {
		a.Budget.usedBytes.Add(int64(bytes))
	}
}

// mostAt returns what a may hold without a reservation, if so much is taken in all.
func (a *account) mostAt(takenBytes int64) int64 {
	ceiling, others := a.Budget.ceilingBytes(), takenBytes-a.bookedBytes
	fair := (ceiling - others) / 3 * 2
	idleLimit := ceiling - (ceiling-a.Budget.accounts.Load()*MinimumBytes)/3
	return max(a.bookedBytes, min(fair, max(idleLimit-others, a.movedBytes/throughputRatio)))
}

// spaceBytes returns how much more a may hold. Only an urgent need may use a reservation.
func (a *account) spaceBytes(urgent bool) int64 {
	if a.Budget == nil {
		return unlimitedBytes
	}
	most := a.mostAt(a.Budget.takenBytes.Load())
	if urgent && a.reserved.Load() {
		most = max(most, a.bookedBytes+a.Budget.reservationBytes)
	}
	return max(most-a.heldBytes, 0)
}

// charge reports false, having taken nothing, if there is not the space.
func (a *account) charge(bytes int64, urgent bool) bool {
	held := a.heldBytes + bytes
	for b := a.Budget; b != nil && held > a.bookedBytes; {
		taken := b.takenBytes.Load()
		if held > a.mostAt(taken) {
			if bytes > a.spaceBytes(urgent) || !urgent || !a.reserved.Load() {
				return false
			}
			break
		}
		if b.takenBytes.CompareAndSwap(taken, taken+held-a.bookedBytes) {
			a.bookedBytes = held
		}
	}
	a.heldBytes = held
	return true
}

// refund leaves keptBytes booked, if they are, although fewer may be held.
func (a *account) refund(bytes, keptBytes int64) {
	a.heldBytes -= bytes
	a.book(max(min(a.bookedBytes, max(a.heldBytes, keptBytes)), MinimumBytes))
	a.Budget.freed()
}

// slackBytes returns how much may wait for a reader that has taken nothing.
func (a *account) slackBytes() int64 {
	if a.Budget == nil {
		return slackBytes
	}
	left := min(a.Budget.limitBytes/4, slackPoolBytes) - max(a.Budget.UsedBytes()-a.heldBytes, 0)
	return min(max(left/5, MaxPageBytes), slackBytes)
}

// close leaves the budget.
func (a *account) close() {
	a.heldBytes = 0
	a.endReservation()
	a.book(0)
	a.Budget.freed()
	if a.Budget != nil {
		a.Budget.accounts.Add(-1)
	}
	a.Budget = nil
}
