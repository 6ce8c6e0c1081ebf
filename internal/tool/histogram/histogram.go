// Package histogram gives the quantiles of any number of values in bounded memory.
package histogram

import (
	"math"
	"math/bits"
)

// precisionBits makes a bucket at most 1/128 as wide as its values are large.
const precisionBits = 7

// Histogram counts values from zero up. The zero Histogram is empty.
type Histogram struct {
	buckets []int64
	// These three are exact, and only to be read.
	Count, Least, Most int64
	sum                float64
}

// Add counts a value, a negative one as zero.
func (h *Histogram) Add(v int64) {
	v = max(v, 0)
	shift := max(bits.Len64(uint64(v))-precisionBits-1, 0)
	i := shift<<precisionBits + int(v>>shift)
	if i >= len(h.buckets) {
		h.buckets = append(h.buckets, make([]int64, i+1-len(h.buckets))...)
	}
	h.buckets[i]++
	if h.Count == 0 || v < h.Least {
		h.Least = v
	}
	h.Most = max(h.Most, v)
	h.Count++
	h.sum += float64(v)
}

// Mean is exact, and 0 if there are no values.
func (h *Histogram) Mean() float64 { return h.sum / float64(max(h.Count, 1)) }

// Quantile returns the value that a share q of all do not exceed, or 0 if
// there are none.
func (h *Histogram) Quantile(q float64) int64 {
	rank := max(int64(math.Ceil(q*float64(h.Count))), 1)
	for i, n := range h.buckets {
		if rank -= n; rank <= 0 {
			shift := max(i>>precisionBits-1, 0)
			middle := int64(i-shift<<precisionBits)<<shift + int64(1)<<shift/2
			return min(max(middle, h.Least), h.Most)
		}
	}
	return 0
}

// Merge adds all of another histogram's values.
func (h *Histogram) Merge(o *Histogram) {
	if o.Count == 0 {
		return
	}
	h.buckets = append(h.buckets, make([]int64, max(len(o.buckets)-len(h.buckets), 0))...)
	for i, n := range o.buckets {
		h.buckets[i] += n
	}
	if h.Count == 0 || o.Least < h.Least {
		h.Least = o.Least
	}
	h.Most, h.Count, h.sum = max(h.Most, o.Most), h.Count+o.Count, h.sum+o.sum
}
