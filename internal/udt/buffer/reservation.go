package buffer

import "container/list"

// A message is of no use until it is whole, so parts of many could fill a budget
// for good. A buffer that cannot finish one therefore queues for a reservation,
// which is space for the longest message. One reservation is always to be had, and
// more if there is memory. A message that no reader waits for might keep its
// reservation for good, so it is deferred until most of the memory is free.

// MaxMessageBytes bounds one message.
const MaxMessageBytes = 8 << 20

// MessageBytes returns the longest message that a reservation is sure to hold.
func (b *Budget) MessageBytes() int64 { return min(MaxMessageBytes, b.ShareBytes()/2) }

func (a *account) line() *list.List {
	if a.deferred {
		return &a.Budget.later
	}
	return &a.Budget.queue
}

// setDeferred moves an account that waits for a reservation to the end of the other line.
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
	a.deferred = deferred
	if !a.reserved.Load() {
		a.place = a.line().PushBack(from.Remove(a.place))
		b.grantReservations()
	}
}

func (a *account) askReservation() {
	b := a.Budget
	if a.asked || b == nil {
		return
	}
	a.asked = true
	b.mu.Lock()
	defer b.mu.Unlock()
	a.place = a.line().PushBack(a)
	b.grantReservations()
}

// endReservation gives up a reservation, or the place in the queue. A reservation whose bytes the
// budget has no other space for goes on.
func (a *account) endReservation() {
	b := a.Budget
	if !a.asked {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	switch unbooked := max(a.heldBytes-a.bookedBytes, 0); {
	case !a.reserved.Load():
		a.line().Remove(a.place)
	case b.reservations > 1: // all but one are in takenBytes
		b.takenBytes.Add(unbooked - b.reservationBytes)
	case unbooked > 0 && !b.take(unbooked, b.ceilingBytes()):
		return
	}
	if a.reserved.Swap(false) {
		b.reservations--
	}
	a.asked, a.bookedBytes = false, max(a.bookedBytes, a.heldBytes)
	b.grantReservations()
}

// freed follows the return of memory, which may make space for a reservation.
func (b *Budget) freed() {
	if b != nil && b.waiting.Load() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.grantReservations()
	}
}

// grantReservations needs the budget's lock.
func (b *Budget) grantReservations() {
	for b.queue.Len() > 0 {
		if b.reservations > 0 && !b.take(b.reservationBytes, b.ceilingBytes()) {
			break
		}
		b.grant(&b.queue)
	}
	if b.reservations == 0 && b.later.Len() > 0 && b.UsedBytes() <= b.usableBytes(true)/8 {
		b.grant(&b.later)
	}
	b.waiting.Store(b.queue.Len()+b.later.Len() > 0)
}

func (b *Budget) grant(line *list.List) {
	b.reservations++
	a := line.Remove(line.Front()).(*account)
	a.reserved.Store(true)
	if a.Wake != nil {
		a.Wake()
	}
}
