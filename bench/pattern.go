package bench

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
)

// period is prime, so no shift by fewer than that many packets or pages maps
// the pattern onto itself. It is small enough to stay in the CPU's cache.
const period = 65521

// pattern is the content of a test's streams: random bytes that repeat. Making
// it costs nothing and checking it one comparison, where a hash would cost more
// than the transfer.
type pattern []byte

// newPattern returns the test's own pattern, for slices of up to longest bytes.
func newPattern(cookie string, longest int) pattern {
	p := make(pattern, period+max(longest, period))
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(cookie))).Read(p[:period]) // it never fails
	for at := period; at < len(p); at += period {
		copy(p[at:], p[:period])
	}
	return p
}

// at returns n bytes of a stream. Each stream starts at a different place.
func (p pattern) at(stream int, offset int64, n int) []byte {
	start := int((offset + int64(stream)*251) % period)
	return p[start : start+n]
}

// check compares data with what a stream has at offset.
func (p pattern) check(stream int, offset int64, data []byte) error {
	for len(data) > 0 {
		want := p.at(stream, offset, min(len(data), period))
		if !bytes.Equal(data[:len(want)], want) {
			i := 0
			for data[i] == want[i] {
				i++
			}
			return fmt.Errorf("verification failed: byte %d is %#02x, but %#02x was sent", offset+int64(i), data[i], want[i])
		}
		data, offset = data[len(want):], offset+int64(len(want))
	}
	return nil
}
