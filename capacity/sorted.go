package capacity

import "slices"

// sorted is a sample in ascending order. Its statistics need one value or more.
type sorted []float64

func sortInPlace(v []float64) sorted {
	slices.Sort(v)
	return v
}

func (s sorted) quantile(q float64) float64 { return s[min(int(q*float64(len(s))), len(s)-1)] }

func (s sorted) median() float64 { return s.quantile(0.5) }

// weightedQuantile returns the value at which a share q of the sample's sum is reached.
func (s sorted) weightedQuantile(q float64) float64 {
	left := q * s.mean() * float64(len(s))
	for _, v := range s {
		if left -= v; left < 0 {
			return v
		}
	}
	return s[len(s)-1]
}

func (s sorted) mean() float64 {
	var sum float64
	for _, v := range s {
		sum += v
	}
	return sum / float64(len(s))
}

// middleHalf drops the lowest and the highest quarter.
func (s sorted) middleHalf() sorted {
	quarter := (len(s) + 1) / 4
	return s[quarter : len(s)-quarter]
}

// within returns the values from low up to, but without, high.
func (s sorted) within(low, high float64) sorted {
	from, _ := slices.BinarySearch(s, low)
	to, _ := slices.BinarySearch(s, high)
	return s[from:max(from, to)]
}

// reservoir is a uniform sample of a stream, of bounded size. The same stream
// always gives the same sample.
type reservoir[T any] struct {
	items []T
	seen  uint64
}

func (r *reservoir[T]) add(v T, limit int) {
	r.seen++
	if len(r.items) < limit {
		r.items = append(r.items, v)
	} else if i := scramble(r.seen) % r.seen; i < uint64(limit) {
		r.items[i] = v
	}
}

// scramble is the output function of SplitMix64.
func scramble(x uint64) uint64 {
	x *= 0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
