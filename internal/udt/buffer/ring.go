package buffer

// smallRing is the capacity that an empty Ring may keep.
const smallRing = 16

// Ring is a first-in first-out queue with access by position. It grows on
// demand, and the zero Ring is empty.
type Ring[T any] struct {
	items   []T // a power of two of them
	head, n int
}

// Len returns the number of items.
func (r *Ring[T]) Len() int { return r.n }

// At returns the item i places from the front. It is valid until the next Push.
func (r *Ring[T]) At(i int) *T { return &r.items[(r.head+i)&(len(r.items)-1)] }

// Push adds v at the back.
func (r *Ring[T]) Push(v T) {
	if r.n == len(r.items) {
		r.grow()
	}
	*r.At(r.n) = v
	r.n++
}

func (r *Ring[T]) grow() {
	items := make([]T, max(4, 2*len(r.items)))
	n := copy(items, r.items[r.head:])
	copy(items[n:], r.items[:r.head])
	r.items, r.head = items, 0
}

// Pop removes the front item.
func (r *Ring[T]) Pop() T {
	var zero T
	front := r.At(0)
	v := *front
	*front = zero
	r.head = (r.head + 1) & (len(r.items) - 1)
	r.n--
	return v
}

// Trim frees the storage of a Ring that grew large and is now empty.
func (r *Ring[T]) Trim() {
	if r.n == 0 && len(r.items) > smallRing {
		*r = Ring[T]{}
	}
}
