package multipath

import "sync"

// blockBytes is the unit in which buffers grow, and the longest body of a frame.
const blockBytes = 256 << 10

type block struct {
	bytes [blockBytes]byte
	// writers are sending a part of it, without the lock.
	writers int
}

var blocks = sync.Pool{New: func() any { return new(block) }}

// sendBuffer holds the stream from the first unacknowledged byte on.
type sendBuffer struct {
	blocks []*block
	// base is the offset of the first block, and end that of the next byte to be written.
	base, end int64
}

// append takes as much of p as fits into one block.
func (b *sendBuffer) append(p []byte) int {
	used := b.end - b.base
	if used == int64(len(b.blocks))*blockBytes {
		b.blocks = append(b.blocks, blocks.Get().(*block))
	}
	n := copy(b.blocks[len(b.blocks)-1].bytes[used%blockBytes:], p)
	b.end += int64(n)
	return n
}

// segment is a part of the stream that is on loan from its block.
type segment struct {
	offset int64
	data   []byte
	block  *block
}

// borrow returns up to limit bytes from offset on. There must be one at least.
func (b *sendBuffer) borrow(offset, limit int64) segment {
	from := b.blocks[(offset-b.base)/blockBytes]
	from.writers++
	rest := from.bytes[offset%blockBytes:]
	return segment{offset, rest[:min(int64(len(rest)), limit, b.end-offset)], from}
}

func (s segment) header() header { return header{kindData, s.offset, len(s.data)} }

// discard frees the blocks that end at or before offset.
func (b *sendBuffer) discard(offset int64) {
	for ; b.base+blockBytes <= offset; b.base += blockBytes {
		if first := b.blocks[0]; first.writers == 0 { // otherwise it is left to the collector
			blocks.Put(first)
		}
		b.blocks[0] = nil
		b.blocks = b.blocks[1:]
	}
}

// body is what follows a frame's header.
type body struct {
	data []byte
	// block is nil for a short one, which would waste most of it.
	block *block
}

func newBody(bytes int) body {
	const shortBytes = blockBytes / 8
	if bytes < shortBytes {
		return body{data: make([]byte, bytes)}
	}
	b := blocks.Get().(*block)
	return body{b.bytes[:bytes], b}
}

func (b body) free() {
	if b.block != nil {
		blocks.Put(b.block)
	}
}
