package buffer

import "container/list"

// A message is of no use until it is whole, so parts of many could fill a
// budget for good. A buffer that cannot finish one queues for a turn, which is
// room for the longest. One turn is always to be had, and more if there is memory.
// A message that nobody waits for might keep its turn for good, so it is deferred
// until most of the memory is free.

// MaxMessageBytes bounds one message.
const MaxMessageBytes = 8 << 20

// MessageBytes returns the longest message that a turn is sure to hold.
func (b *Budget) MessageBytes() int64 { return min(MaxMessageBytes, b.ShareBytes()/2) }

func (a *account) line() *list.List {
	if a.deferred {
		return &a.Budget.later
	}
	return &a.Budget.queue
}

// setDeferred moves an account that waits for a turn to the end of the other line.
func (a *account) setDeferred(deferred bool) {
	if a.deferred == deferred {
		return
	}
	if !a.asked {
		a.deferred = deferred
		return
	}
	b := a.Budget
	b.mu.Lock()
	defer b.mu.Unlock()
	from := a.line()
	if a.deferred = deferred; !a.hasTurn.Load() {
		a.place = a.line().PushBack(from.Remove(a.place))
		b.grantTurns()
	}
}

func (a *account) askTurn() {
	b := a.Budget
	if a.asked || b == nil {
		return
	}
	a.asked = true
	b.mu.Lock()
	defer b.mu.Unlock()
	a.place = a.line().PushBack(a)
	b.grantTurns()
}

// endTurn gives up a turn, or the place in the queue. A turn whose bytes the
// budget has no other room for goes on.
func (a *account) endTurn() {
	b := a.Budget
	if !a.asked {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	switch unbooked := max(a.heldBytes-a.bookedBytes, 0); {
	case !a.hasTurn.Load():
		a.line().Remove(a.place)
	case b.turns > 1: // all but one are in takenBytes
		b.takenBytes.Add(unbooked - b.turnBytes)
	case unbooked > 0 && !b.take(unbooked, b.ceilingBytes()):
		return
	}
	if a.hasTurn.Swap(false) {
		b.turns--
	}
	a.asked, a.bookedBytes = false, max(a.bookedBytes, a.heldBytes)
	b.grantTurns()
}

// freed follows the return of memory, which may make room for a turn.
func (b *Budget) freed() {
	if b != nil && b.waiting.Load() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.grantTurns()
	}
}

// grantTurns needs the budget's lock.
func (b *Budget) grantTurns() {
	for b.queue.Len() > 0 {
		if b.turns > 0 && !b.take(b.turnBytes, b.ceilingBytes()) {
			break
		}
		b.grant(&b.queue)
	}
	if b.turns == 0 && b.later.Len() > 0 && b.UsedBytes() <= b.usableBytes(true)/8 {
		b.grant(&b.later)
	}
	b.waiting.Store(b.queue.Len()+b.later.Len() > 0)
}

func (b *Budget) grant(line *list.List) {
	b.turns++
	a := line.Remove(line.Front()).(*account)
	if a.hasTurn.Store(true); a.Wake != nil {
		a.Wake()
	}
}
