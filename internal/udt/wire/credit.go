package wire

import (
	"math"
	"slices"
)

// Six bits of an extended ACK's Flags say how much of its sender's ring or socket the
// peer's host may fill. A peer that does not know of them sends zeros.
const (
	creditShift = 10
	creditMax   = 1<<6 - 1
	// Each step is a quarter of an octave, from leastCreditBytes.
	creditStepsPerOctave, leastCreditBytes = 4, 4 << 10
)

var creditOfStep = func() (bytes [creditMax + 1]int) {
	for step := 1; step <= creditMax; step++ {
		bytes[step] = int(leastCreditBytes * math.Exp2(float64(step-1)/creditStepsPerOctave))
	}
	return bytes
}()

// CreditFlags encodes a size, rounded down but to no less than 4 KiB. Zero tells nothing.
func CreditFlags(bytes int) Flags {
	if bytes <= 0 {
		return 0
	}
	above, _ := slices.BinarySearch(creditOfStep[:], bytes+1)
	return Flags(max(above-1, 1)) << creditShift
}

// Credit returns the size that f has, if any.
func (f Flags) Credit() (bytes int, told bool) {
	bytes = creditOfStep[f>>creditShift&creditMax]
	return bytes, bytes > 0
}
