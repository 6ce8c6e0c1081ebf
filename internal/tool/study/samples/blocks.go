package samples

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
)

// pcapng's block types, and the bytes of a packet block that are not the packet.
const (
	blockSection, blockOldPacket, blockInterface, blockPacket = 0x0a0d0d0a, 2, 1, 6

	packetBlockOverhead = 32
	maxBlockBytes       = 2 * maxFrameBytes
)

// blockGuard stands before pcapgo's pcapng reader, which allocates whatever
// length a file claims. It passes on only the blocks that we use, whole and with
// lengths that agree.
type blockGuard struct {
	in          io.Reader
	order       binary.ByteOrder
	block, left []byte
	err         error
}

func (g *blockGuard) Read(p []byte) (int, error) {
	for len(g.left) == 0 {
		if g.err = g.nextBlock(); g.err != nil {
			return 0, g.err
		}
	}
	n := copy(p, g.left)
	g.left = g.left[n:]
	return n, nil
}

func (g *blockGuard) nextBlock() error {
	var head [12]byte
	if _, err := io.ReadFull(g.in, head[:]); err != nil {
		return err
	}
	if binary.BigEndian.Uint32(head[:]) == blockSection { // the file starts with one
		if g.order = binary.LittleEndian; head[8] == 0x1a {
			g.order = binary.BigEndian
		}
	}
	kind, size := g.order.Uint32(head[:]), int64(g.order.Uint32(head[4:]))
	isPacket := kind == blockPacket || kind == blockOldPacket
	used := isPacket || kind == blockSection || kind == blockInterface
	if size < int64(len(head)) || used && size > maxBlockBytes || isPacket && size < packetBlockOverhead {
		return fmt.Errorf("a block claims %d bytes", size)
	}
	if !used {
		_, err := io.CopyN(io.Discard, g.in, size-int64(len(head)))
		return midBlock(err)
	}
	g.block = slices.Grow(g.block[:0], int(size))[:size]
	if _, err := io.ReadFull(g.in, g.block[copy(g.block, head[:]):]); err != nil {
		return midBlock(err)
	}
	if isPacket && int64(g.order.Uint32(g.block[20:])) > size-packetBlockOverhead {
		return errors.New("a packet is larger than its block")
	}
	g.left = g.block
	return nil
}

func midBlock(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
