package wire

import (
	"math"
	"testing"
)

func TestVerifiedCapacity(t *testing.T) {
	const lowFlags = 1<<verifiedShift - 1
	for _, want := range []float64{0, 1e3, 200e6, 9.87e9, 1e12} {
		f := VerifiedFlags(want)
		if got, told := (f | lowFlags).Verified(); !told || math.Abs(got-want) > 0.001*want || f&lowFlags != 0 {
			t.Errorf("%g became %#x and then %g", want, f, got)
		}
	}
	if _, told := Flags(lowFlags).Verified(); told {
		t.Error("a peer that says nothing has told")
	}
}
