package histogram

import (
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestQuantiles(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		values := rapid.SliceOfN(rapid.Int64Min(0), 1, 200).Draw(t, "values")
		var h, other Histogram
		for i, v := range values {
			[]*Histogram{&h, &other}[i%2].Add(v)
		}
		h.Merge(&other)
		slices.Sort(values)
		for _, q := range []float64{0, 0.5, 0.9, 0.999, 1} {
			want := float64(values[max(int(math.Ceil(q*float64(len(values))))-1, 0)])
			if got := float64(h.Quantile(q)); math.Abs(got-want) > 0.004*want {
				t.Fatalf("quantile %v is %v, want %v", q, got, want)
			}
		}
	})
}
