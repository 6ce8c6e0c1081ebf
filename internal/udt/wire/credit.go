package wire

import (
	"math"
	"slices"
)

// Six bits of a report's Flags say how much of its sender's ring or socket the
// peer's host may fill. A peer that does not know of them sends zeros.
const (
	roomShift = 10
	roomMax   = 1<<6 - 1
	// Each step is a quarter of an octave, from leastRoomBytes.
	roomStepsPerOctave, leastRoomBytes = 4, 4 << 10
)

var roomOfStep = func() (bytes [roomMax + 1]int) {
	for step := 1; step <= roomMax; step++ {
		bytes[step] = int(leastRoomBytes * math.Exp2(float64(step-1)/roomStepsPerOctave))
	}
	return bytes
}()

// CreditFlags encodes a size, rounded down but to no less than 4 KiB. Zero tells nothing.
func CreditFlags(bytes int) Flags {
	if bytes <= 0 {
		return 0
	}
	above, _ := slices.BinarySearch(roomOfStep[:], bytes+1)
	return Flags(max(above-1, 1)) << roomShift
}

// Credit returns the size that f has, if any.
func (f Flags) Credit() (bytes int, told bool) {
	bytes = roomOfStep[f>>roomShift&roomMax]
	return bytes, bytes > 0
}
