package bench

import (
	"math"
	"math/bits"
)

// precisionBits makes a bucket at most 1/128 as wide as its values are large.
const precisionBits = 7

// histogram gives the quantiles of any number of values in bounded memory.
type histogram struct {
	buckets     []int64
	count       int64
	least, most int64
	sum         float64
}

func (h *histogram) add(v int64) {
	v = max(v, 0)
	shift := max(bits.Len64(uint64(v))-precisionBits-1, 0)
	i := shift<<precisionBits + int(v>>shift)
	if i >= len(h.buckets) {
		h.buckets = append(h.buckets, make([]int64, i+1-len(h.buckets))...)
	}
	h.buckets[i]++
	if h.count == 0 || v < h.least {
		h.least = v
	}
	h.most = max(h.most, v)
	h.count++
	h.sum += float64(v)
}

func (h *histogram) mean() float64 { return h.sum / float64(max(h.count, 1)) }

// quantile returns the value that a share q of all do not exceed, or 0 if
// there are none.
func (h *histogram) quantile(q float64) int64 {
	rank := max(int64(math.Ceil(q*float64(h.count))), 1)
	for i, n := range h.buckets {
		if rank -= n; rank <= 0 {
			shift := max(i>>precisionBits-1, 0)
			middle := int64(i-shift<<precisionBits)<<shift + int64(1)<<shift/2
			return min(max(middle, h.least), h.most)
		}
	}
	return 0
}
