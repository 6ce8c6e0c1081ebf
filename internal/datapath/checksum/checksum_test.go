package checksum

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
)

// reference is RFC 1071 a word at a time.
func reference(start uint64, b []byte) uint16 {
	sum := start>>32 + start&0xffffffff
	for i, v := range b {
		sum += uint64(v) << (8 * (1 - i%2))
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return uint16(sum)
}

// agree checks every implementation on src, copying to dstOffset of a buffer
// whose other bytes must stay as they were.
func agree(t *testing.T, start uint64, src []byte, dstOffset int) {
	t.Helper()
	const guard = 0xa5
	buf := bytes.Repeat([]byte{guard}, dstOffset+len(src)+64)
	wantBuf := bytes.Clone(buf)
	copy(wantBuf[dstOffset:], src)
	want := reference(start, src)
	names := []string{"Add", "Copy", "portable"}
	for i, sum := range []uint64{Add(start, src), Copy(start, buf[dstOffset:], src), merge(start, sumPortable(src))} {
		if Fold(sum) != want || sum >= 1<<34 {
			t.Fatalf("%s of %d bytes from %#x = %#x, folding to %#x; want %#x", names[i], len(src), start, sum, Fold(sum), want)
		}
	}
	if !bytes.Equal(buf, wantBuf) {
		t.Fatalf("Copy of %d bytes to offset %d wrote the wrong bytes", len(src), dstOffset)
	}
}

func randomBytes(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(b)
	return b
}

func TestExampleOfRFC1071(t *testing.T) {
	if got := Fold(Add(0, []byte{0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7})); got != 0xddf2 {
		t.Fatalf("got %#x, want 0xddf2", got)
	}
}

func TestEveryLengthAndAlignment(t *testing.T) {
	const longest = 9100
	for _, data := range [][]byte{randomBytes(longest + 32), bytes.Repeat([]byte{0xff}, longest+32), make([]byte, longest+32)} {
		for n := range 420 {
			for offset := range 32 {
				agree(t, 0, data[offset:offset+n], offset*7%32)
			}
		}
		for n := 420; n < longest; n += 7 {
			agree(t, math.MaxUint64-uint64(n%3), data[n%32:][:n], n%31)
		}
	}
}

func TestLongInputsLoseNoCarry(t *testing.T) {
	for _, n := range []int{1 << 16, 1 << 20, 1<<20 + 1} {
		agree(t, math.MaxUint64, bytes.Repeat([]byte{0xff}, n), 0)
		agree(t, 1, randomBytes(n), 1)
	}
}

func TestPiecesAddUp(t *testing.T) {
	data := randomBytes(301)
	for cut := 0; cut+2 < len(data); cut += 2 {
		sum := AddWord(Add(0, data[:cut]), uint16(data[cut])<<8|uint16(data[cut+1]))
		if got, want := Fold(Add(sum, data[cut+2:])), reference(0, data); got != want {
			t.Fatalf("cut at %d: got %#x, want %#x", cut, got, want)
		}
	}
}

func TestCopyRefusesShortDestination(t *testing.T) {
	defer func() {
		if recover() == nil {
			t.Fatal("Copy wrote past the length of dst")
		}
	}()
	Copy(0, make([]byte, 199, 256), make([]byte, 200))
}

func FuzzAgree(f *testing.F) {
	f.Add(uint64(0), []byte{1}, uint8(0))
	f.Add(uint64(math.MaxUint64), randomBytes(1457), uint8(3))
	f.Fuzz(func(t *testing.T, start uint64, data []byte, offset uint8) {
		agree(t, start, data[min(int(offset%32), len(data)):], int(offset/8))
	})
}

func BenchmarkChecksum(b *testing.B) {
	for _, n := range []int{64, 1456, 8956} {
		// A payload follows 58 bytes of headers, so it is never aligned.
		src, dst := randomBytes(n), make([]byte, 58+n)[58:]
		run := func(name string, f func() uint64) {
			b.Run(fmt.Sprintf("%s/%d", name, n), func(b *testing.B) {
				b.SetBytes(int64(n))
				for b.Loop() {
					f()
				}
			})
		}
		run("sum", func() uint64 { return Add(0, src) })
		run("sum-portable", func() uint64 { return sumPortable(src) })
		run("fused", func() uint64 { return Copy(0, dst, src) })
		run("copy-then-sum", func() uint64 { copy(dst, src); return Add(0, src) })
		run("copy-only", func() uint64 { return uint64(copy(dst, src)) })
	}
}
