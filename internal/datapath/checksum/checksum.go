// Package checksum computes the Internet checksum of RFC 1071.
//
// A running sum starts at zero and is congruent, modulo 65535, to the sum of
// the big-endian 16-bit words seen so far. Every function returns less than
// 2^34, so a caller may also add lengths or other sums to it with a plain +.
package checksum

import (
	"encoding/binary"
	"math/bits"
)

// Add returns sum plus the words of b, which must start at an even offset of
// the checksummed data. An odd last byte is padded with zero.
func Add(sum uint64, b []byte) uint64 {
	return merge(sum, sumWords(b))
}

// Copy copies src to the start of dst and returns Add(sum, src), in one pass
// where the CPU allows. It panics if dst is shorter. They must not overlap.
func Copy(sum uint64, dst, src []byte) uint64 {
	return merge(sum, copyWords(dst[:len(src):len(dst)], src))
}

// AddWord returns sum plus one word.
func AddWord(sum uint64, v uint16) uint64 {
	return narrow(sum) + uint64(v)
}

// Fold reduces a running sum to 16 bits. It is not complemented: data that
// includes a correct checksum folds to 0xffff.
func Fold(sum uint64) uint16 {
	// Adding a value to its own rotation leaves the end-around-carry sum of
	// its halves in the upper half.
	half := uint32((sum + bits.RotateLeft64(sum, 32)) >> 32)
	return uint16((half + bits.RotateLeft32(half, 16)) >> 16)
}

// narrow shrinks a sum to 33 bits without changing it modulo 65535.
func narrow(sum uint64) uint64 { return sum>>32 + sum&0xffffffff }

// merge adds a sum of little-endian words to a running sum. One's-complement
// addition commutes with swapping bytes, so one swap at the end serves for all.
func merge(sum, little uint64) uint64 {
	total, carry := bits.Add64(sum, bits.ReverseBytes64(little), 0)
	return narrow(total) + carry
}

// sumPortable returns the one's-complement sum of b's little-endian 64-bit words.
func sumPortable(b []byte) uint64 {
	le := binary.LittleEndian
	var sum, carry uint64
	for ; len(b) >= 64; b = b[64:] {
		sum, carry = bits.Add64(sum, le.Uint64(b), 0)
		sum, carry = bits.Add64(sum, le.Uint64(b[8:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(b[16:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(b[24:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(b[32:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(b[40:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(b[48:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(b[56:]), carry)
		sum = addCarried(sum, carry)
	}
	for ; len(b) >= 8; b = b[8:] {
		sum = addCarried(sum, le.Uint64(b))
	}
	var tail uint64
	if len(b) >= 4 {
		tail, b = uint64(le.Uint32(b)), b[4:]
	}
	if len(b) >= 2 {
		tail, b = tail+uint64(le.Uint16(b)), b[2:]
	}
	if len(b) == 1 {
		tail += uint64(b[0])
	}
	return addCarried(sum, tail)
}

func copyPortable(dst, src []byte) uint64 {
	copy(dst, src)
	return sumPortable(src)
}

// addCarried is one's-complement addition.
func addCarried(a, b uint64) uint64 {
	sum, carry := bits.Add64(a, b, 0)
	return sum + carry
}
