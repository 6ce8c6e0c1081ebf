package wire

// FragmentBytes is what a fragment's body holds before its data.
const FragmentBytes = 8

// Fragment is a piece of a data packet that was numbered before the path
// proved too narrow for it. The header's Info is the packet's Seq.
type Fragment struct {
	Word MessageWord
	// Size is the whole payload's, and Offset the piece's place in it.
	Size, Offset uint16
}

// Append encodes f. The piece follows it.
func (f Fragment) Append(b []byte) []byte {
	return appendWords(b, uint32(f.Word), uint32(f.Size)<<16|uint32(f.Offset))
}

// ParseFragment decodes a fragment, whose piece lies within its Size.
func ParseFragment(body []byte) (f Fragment, piece []byte, ok bool) {
	if len(body) <= FragmentBytes {
		return Fragment{}, nil, false
	}
	f = Fragment{MessageWord(be.Uint32(body)), be.Uint16(body[4:]), be.Uint16(body[6:])}
	piece = body[FragmentBytes:]
	return f, piece, int(f.Offset)+len(piece) <= int(f.Size)
}
