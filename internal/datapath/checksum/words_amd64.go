//go:build !purego

package checksum

import "golang.org/x/sys/cpu"

const (
	// Below minVectorBytes, setting up and reducing the vectors costs more than
	// they save.
	minVectorBytes = 96
	// maxVectorBytes is far below where the lanes could overflow, and bounds
	// the time spent in assembly, which cannot be preempted.
	maxVectorBytes = 1 << 20
)

func useVector(n int) bool {
	return n >= minVectorBytes && n <= maxVectorBytes && cpu.X86.HasAVX2
}

func sumWords(b []byte) uint64 {
	if !useVector(len(b)) {
		return sumPortable(b)
	}
	sum := sumAVX2(&b[0], len(b)&^1)
	if len(b)&1 != 0 {
		sum += uint64(b[len(b)-1])
	}
	return sum
}

func copyWords(dst, src []byte) uint64 {
	if !useVector(len(src)) {
		return copyPortable(dst, src)
	}
	sum := copyAVX2(&dst[0], &src[0], len(src)&^1)
	if last := len(src) - 1; last&1 == 0 {
		dst[last] = src[last]
		sum += uint64(src[last])
	}
	return sum
}

// sumAVX2 sums n bytes as little-endian words. n is even and at least 32.
//
//go:noescape
func sumAVX2(src *byte, n int) uint64

// copyAVX2 is sumAVX2 that also stores what it loads.
//
//go:noescape
func copyAVX2(dst, src *byte, n int) uint64
