package outfile

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"
)

// Wherever the zeros are and however the writes divide them, the content is
// right and no block of zeros is stored.
func TestZeroBlocksAreHoles(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	rapid.Check(t, func(r *rapid.T) {
		blocks := rapid.IntRange(0, 12).Draw(r, "blocks")
		data := make([]byte, blocks*maxBlockBytes+rapid.SampledFrom([]int{0, 1, maxBlockBytes - 1}).Draw(r, "tail"))
		for start := 0; start < len(data); start += maxBlockBytes {
			if block := data[start:min(start+maxBlockBytes, len(data))]; rapid.Bool().Draw(r, "has data") {
				block[rapid.IntRange(0, len(block)-1).Draw(r, "at")] = 1
			}
		}
		file, err := os.Create(path)
		must(t, err)
		defer file.Close()
		w := newSparseWriter(file)
		for rest := data; len(rest) > 0; {
			size := rapid.IntRange(1, len(rest)).Draw(r, "write")
			if n, err := w.Write(rest[:size]); n != size || err != nil {
				r.Fatalf("wrote %d of %d bytes: %v", n, size, err)
			}
			rest = rest[size:]
		}
		must(t, w.finish())
		if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, data) {
			r.Fatalf("%d bytes differ from the %d written (%v)", len(got), len(data), err)
		}
		for start := 0; start+maxBlockBytes <= len(data); start += maxBlockBytes {
			next, err := file.Seek(int64(start), unix.SEEK_DATA)
			if err == nil && next == int64(start) && bytes.Equal(data[start:][:maxBlockBytes], zeros[:]) {
				r.Fatalf("the zeros at %d are stored", start)
			}
		}
	})
}
