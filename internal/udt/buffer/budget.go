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
	// PromiseBytes belong to each buffer whatever the others hold, so that it
	// can always make progress.
	PromiseBytes = 1 << smallClass
	// earnRatio bytes must have passed through a buffer for each that it holds
	// once half of the budget is taken.
	earnRatio = 32
	// The first readers to fall behind share so much, and each has at most graceBytes.
	gracePoolBytes, graceBytes = 32 << 20, 4 << 20

	unlimitedBytes = math.MaxInt64 / 4
)

// Budget bounds the memory of many buffers. A quarter is kept for the promises
// to new ones, and a turn for messages. Any buffer may grow into two thirds of
// what those and its fellows' promises leave, and one that data has been
// passing through into the last third. None takes all that is left.
// It is safe for concurrent use. A nil Budget is unlimited.
type Budget struct {
	limitBytes, turnBytes int64
	usedBytes             atomic.Int64
	// takenBytes also counts what is promised or set aside.
	takenBytes atomic.Int64
	accounts   atomic.Int64
	// hasMessages is set for good by the first buffer of messages.
	hasMessages atomic.Bool

	mu      sync.Mutex
	turns   int
	queue   list.List // of the accounts that wait for one
	later   list.List // of those that wait, and are deferred
	waiting atomic.Bool
}

// NewReceiveBudget returns a budget of so many bytes for Receive buffers. Its
// turn allows for pages that packets fill only half of.
func NewReceiveBudget(limitBytes int64) *Budget {
	b := &Budget{limitBytes: limitBytes}
	b.turnBytes = 2 * b.MessageBytes()
	return b
}

// NewSendBudget returns a budget of so many bytes for Send buffers. Its turn
// is in large pages, which packets of any size fill seven eighths of.
func NewSendBudget(limitBytes int64) *Budget {
	const leastFill = MaxPageBytes / 8 * 7
	b := &Budget{limitBytes: limitBytes}
	b.turnBytes = (b.MessageBytes() + leastFill - 1) / leastFill * MaxPageBytes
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

// usableBytes keeps one turn back, if there are messages or are about to be.
func (b *Budget) usableBytes(messages bool) int64 {
	if messages || b.hasMessages.Load() {
		return b.limitBytes - b.turnBytes
	}
	return b.limitBytes
}

// ceilingBytes is what only promises may raise takenBytes above.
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

// Admit sets a promise aside for a buffer that is yet to be made, if there is
// room. Dismiss ends that, whether or not the buffer came to be.
func (b *Budget) Admit(messages bool) bool { return b.take(PromiseBytes, b.usableBytes(messages)) }

// Dismiss undoes an Admit.
func (b *Budget) Dismiss() { b.takenBytes.Add(-PromiseBytes) }

// Owner says whose a buffer is. The zero Owner has a stream and no limit.
type Owner struct {
	Budget   *Budget
	Messages bool
	// Wake, if set, is called from any goroutine when the buffer gets its turn.
	Wake func()
}

// account is one buffer's part of a budget.
type account struct {
	Owner
	heldBytes int64
	// bookedBytes are in takenBytes. They are less than heldBytes only during a turn.
	bookedBytes int64
	movedBytes  int64

	asked    bool // for a turn
	deferred bool // nobody waits to read its message
	hasTurn  atomic.Bool
	place    *list.Element // under the budget's lock
}

func newAccount(owner Owner) *account {
	a := &account{Owner: owner}
	if b := a.Budget; b != nil {
		if b.accounts.Add(1); a.Messages {
			b.hasMessages.Store(true)
		}
	}
	a.book(PromiseBytes)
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

// mostAt returns what a may hold without a turn, if so much is taken in all.
func (a *account) mostAt(takenBytes int64) int64 {
	ceiling, others := a.Budget.ceilingBytes(), takenBytes-a.bookedBytes
	fair := (ceiling - others) / 3 * 2
	unearned := ceiling - (ceiling-a.Budget.accounts.Load()*PromiseBytes)/3
	return max(a.bookedBytes, min(fair, max(unearned-others, a.movedBytes/earnRatio)))
}

// roomBytes returns how much more a may hold. Only an urgent need may use a turn.
func (a *account) roomBytes(urgent bool) int64 {
	if a.Budget == nil {
		return unlimitedBytes
	}
	most := a.mostAt(a.Budget.takenBytes.Load())
	if urgent && a.hasTurn.Load() {
		most = max(most, a.bookedBytes+a.Budget.turnBytes)
	}
	return max(most-a.heldBytes, 0)
}

// charge reports false, having taken nothing, if there is not the room.
func (a *account) charge(bytes int64, urgent bool) bool {
	held := a.heldBytes + bytes
	for b := a.Budget; b != nil && held > a.bookedBytes; {
		taken := b.takenBytes.Load()
		if held > a.mostAt(taken) {
			if bytes > a.roomBytes(urgent) || !urgent || !a.hasTurn.Load() {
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
	a.book(max(min(a.bookedBytes, max(a.heldBytes, keptBytes)), PromiseBytes))
	a.Budget.freed()
}

// graceBytes returns how much may wait for a reader that has taken nothing.
func (a *account) graceBytes() int64 {
	if a.Budget == nil {
		return graceBytes
	}
	left := min(a.Budget.limitBytes/4, gracePoolBytes) - max(a.Budget.UsedBytes()-a.heldBytes, 0)
	return min(max(left/5, MaxPageBytes), graceBytes)
}

// close leaves the budget.
func (a *account) close() {
	a.heldBytes = 0
	a.endTurn()
	a.book(0)
	if a.Budget.freed(); a.Budget != nil {
		a.Budget.accounts.Add(-1)
	}
	a.Budget = nil
}
