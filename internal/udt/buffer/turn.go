package buffer

// A message is of no use until it is whole, so parts of many could fill a
// budget for good. A buffer that cannot finish one queues for a turn, which is
// room for the longest. One turn is always to be had, and more if there is memory.

// MaxMessageBytes bounds one message.
const MaxMessageBytes = 8 << 20

// MessageBytes returns the longest message that a turn is sure to hold.
func (b *Budget) MessageBytes() int64 { return min(MaxMessageBytes, b.ShareBytes()/2) }

// turnBytes allows for pages that packets fill only half of.
func (b *Budget) turnBytes() int64 { return 2 * b.MessageBytes() }

func (a *account) askTurn() {
	b := a.Budget
	if a.asked || b == nil {
		return
	}
	a.asked = true
	b.mu.Lock()
	defer b.mu.Unlock()
	a.place = b.queue.PushBack(a)
	b.grantTurns()
}

// endTurn gives up a turn, or the place in the queue.
func (a *account) endTurn() {
	b := a.Budget
	if !a.asked {
		return
	}
	a.asked = false
	a.book(max(a.bookedBytes, a.heldBytes))
	b.mu.Lock()
	defer b.mu.Unlock()
	if !a.hasTurn.Swap(false) {
		b.queue.Remove(a.place)
	} else if b.turns--; b.turns > 0 {
		b.takenBytes.Add(-b.turnBytes())
	}
	b.grantTurns()
}

// grantTurns needs the budget's lock.
func (b *Budget) grantTurns() {
	for b.queue.Len() > 0 {
		if b.turns > 0 {
			if b.takenBytes.Load()+b.turnBytes() > b.usableBytes(true)/4*3 {
				break
			}
			b.takenBytes.Add(b.turnBytes())
		}
		b.turns++
		a := b.queue.Remove(b.queue.Front()).(*account)
		if a.hasTurn.Store(true); a.Wake != nil {
			a.Wake()
		}
	}
	b.waiting.Store(b.queue.Len() > 0)
}
