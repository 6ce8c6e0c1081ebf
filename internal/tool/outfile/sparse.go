package outfile

import (
	"bytes"
	"os"
	"syscall"
)

// The unit of a hole is the file system's block. Some report a preferred size
// of transfer instead, which may be far larger.
const (
	minBlockBytes = 512
	maxBlockBytes = 4096
)

// writebackBytes is how much is written before it starts for the disk. The final
// fsync, which the sender waits for only so long, then has little left to do.
const writebackBytes = 8 << 20

var zeros [maxBlockBytes]byte

// sparseWriter fills a new, empty file, and leaves each block of zeros a hole.
type sparseWriter struct {
	file       *os.File
	blockBytes int64
	// length counts the bytes so far, holes included.
	length int64
	// flushed is the length at which writeback last started.
	flushed int64
}

func newSparseWriter(file *os.File) *sparseWriter {
	w := &sparseWriter{file: file, blockBytes: maxBlockBytes}
	if info, err := file.Stat(); err == nil {
		w.blockBytes = min(max(int64(info.Sys().(*syscall.Stat_t).Blksize), minBlockBytes), maxBlockBytes) //nolint:unconvert // its type varies with the system
	}
	return w
}

// Write makes one system call for each run of data. It skips the zeros in part
// of a block too, so a hole does not depend on where the writes divide it.
func (w *sparseWriter) Write(p []byte) (int, error) {
	for done := 0; done < len(p); {
		done += w.skip(p[done:])
		n, err := w.file.WriteAt(p[done:done+w.run(p[done:], false)], w.length)
		w.length += int64(n)
		done += n
		if err != nil {
			return done, err
		}
	}
	if pending := w.length - w.flushed; pending >= writebackBytes {
		startWriteback(w.file, w.flushed, pending)
		w.flushed = w.length
	}
	return len(p), nil
}

// skip passes over the zero blocks at the start of p, and returns their length.
func (w *sparseWriter) skip(p []byte) int {
	n := w.run(p, true)
	w.length += int64(n)
	return n
}

// run returns the length of the blocks at the start of p that are all zero, or
// of those that are not. The first and the last may be parts of blocks.
func (w *sparseWriter) run(p []byte, zero bool) int {
	start := 0
	for end := int(w.blockBytes - w.length%w.blockBytes); start < len(p); end += int(w.blockBytes) {
		block := p[start:min(end, len(p))]
		if bytes.Equal(block, zeros[:len(block)]) != zero {
			break
		}
		start += len(block)
	}
	return start
}

// finish extends the file over a hole at its end, and puts it on disk.
func (w *sparseWriter) finish() error {
	info, err := w.file.Stat()
	if err != nil {
		return err
	}
	if info.Size() < w.length {
		if err := w.file.Truncate(w.length); err != nil {
			return err
		}
	}
	return syncFile(w.file)
}
