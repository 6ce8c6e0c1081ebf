package wire

import "math"

// The upper half of an extended ACK's Flags has the capacity that its sender has verified.
// A peer that does not know of it sends zeros there, and ignores what it gets.
const (
	flagVerifies  Flags = 1 << 31
	verifiedShift       = 16
	verifiedMax         = 1<<15 - 1
	// stepsPerOctave make the figure a logarithm, to 0.14%. Zero means none.
	stepsPerOctave = 512
)

// VerifiedFlags encodes a capacity in bit/s, where zero is unknown.
func VerifiedFlags(bitsPerSecond float64) Flags {
	steps := min(math.Round(stepsPerOctave*math.Log2(max(bitsPerSecond, 1))), verifiedMax)
	return flagVerifies | Flags(steps)<<verifiedShift
}

// Verified returns the capacity that f has, and false if the peer verifies none.
func (f Flags) Verified() (bitsPerSecond float64, told bool) {
	if steps := f >> verifiedShift & verifiedMax; steps > 0 {
		bitsPerSecond = math.Exp2(float64(steps) / stepsPerOctave)
	}
	return bitsPerSecond, f&flagVerifies != 0
}
