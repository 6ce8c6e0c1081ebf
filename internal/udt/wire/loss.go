package wire

const rangeBit = 1 << 31

// Range is the packets from First to Last inclusive.
type Range struct{ First, Last Seq }

// AppendLoss adds r to a NAK's loss list.
func AppendLoss(b []byte, r Range) []byte {
	if r.First == r.Last {
		return appendWords(b, uint32(r.First))
	}
	return appendWords(b, uint32(r.First)|rangeBit, uint32(r.Last))
}

// ParseLoss takes the first entry off a loss list.
func ParseLoss(list []byte) (r Range, rest []byte, ok bool) {
	if len(list) < 4 {
		return Range{}, nil, false
	}
	first := be.Uint32(list)
	if first&rangeBit == 0 {
		return Range{Seq(first), Seq(first)}, list[4:], true
	}
	if len(list) < 8 {
		return Range{}, nil, false
	}
	r = Range{Seq(first &^ rangeBit), Seq(be.Uint32(list[4:]))}
	return r, list[8:], r.valid()
}

func (r Range) valid() bool { return r.First|r.Last <= MaxSeq && r.Last.Sub(r.First) >= 0 }

// AppendDrop encodes the body of a message drop.
func AppendDrop(b []byte, r Range) []byte { return appendWords(b, uint32(r.First), uint32(r.Last)) }

// ParseDrop decodes the body of a message drop.
func ParseDrop(body []byte) (Range, bool) {
	if len(body) < 8 {
		return Range{}, false
	}
	r := Range{Seq(be.Uint32(body)), Seq(be.Uint32(body[4:]))}
	return r, r.valid()
}
