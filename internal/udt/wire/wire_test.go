package wire

import (
	"bytes"
	"encoding/hex"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"
)

func unhex(t testing.TB, words string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.Join(strings.Fields(words), ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func TestHandshakeLayout(t *testing.T) {
	h := Handshake{
		Version: Version, Type: Stream, ISN: 0x1234, MSS: 1500, Window: 8192, Step: StepConfirm,
		ID: 7, Cookie: 0xC00C1E, PeerIP: netip.MustParseAddr("127.0.0.1"),
	}
	want := unhex(t, `80000000 00000000 00000000 00000000
		00000004 00000001 00001234 000005DC 00002000 FFFFFFFF 00000007 00C00C1E
		0100007F 00000000 00000000 00000000`)
	if got := h.Marshal(); !bytes.Equal(got, want) {
		t.Errorf("got  %x\nwant %x", got, want)
	}
	// A libudt listener drops any other length, so asking must not add to it.
	if h.Asks = true; len(h.Marshal()) != len(want) {
		t.Error("Asks changes the length")
	}
}

func TestLossListLayout(t *testing.T) {
	want := unhex(t, "00000005 80000009 0000000C")
	if got := AppendLoss(AppendLoss(nil, Range{5, 5}), Range{9, 12}); !bytes.Equal(got, want) {
		t.Errorf("got %x", got)
	}
	for _, bad := range []string{"000005", "80000009", "80000009 00000008", "80000009 8000000C"} {
		if r, _, ok := ParseLoss(unhex(t, bad)); ok {
			t.Errorf("%s parsed as %v", bad, r)
		}
	}
	if r, _, ok := ParseLoss(unhex(t, "FFFFFFFE 00000001")); !ok || r != (Range{MaxSeq - 1, 1}) {
		t.Errorf("a range across the wrap parsed as %v, %v", r, ok)
	}
}

func TestAckForms(t *testing.T) {
	for length, want := range map[int]AckForm{4: AckLight, 12: AckLight, 16: AckShort, 24: AckFull, 40: AckFull, 56: AckExtended, 80: AckExtended} {
		if a, ok := ParseAck(make([]byte, length)); !ok || a.Form != want {
			t.Errorf("%d bytes parsed as form %d, %v", length, a.Form, ok)
		}
	}
	if _, ok := ParseAck(make([]byte, 3)); ok {
		t.Error("3 bytes passed for an ACK")
	}
}

func TestNumbersWrap(t *testing.T) {
	if got := MaxSeq.Add(3); got != 2 {
		t.Errorf("MaxSeq+3 = %d", got)
	}
	if ahead, behind := Seq(2).Sub(MaxSeq), MaxSeq.Sub(2); ahead != 3 || behind != -3 {
		t.Errorf("distances %d and %d", ahead, behind)
	}
	if got := Micros(5).Sub(1<<32 - 5); got != 10*time.Microsecond {
		t.Errorf("across the timestamp wrap: %v", got)
	}
	last, first := NthMessage(lastMessageNumber-1), NthMessage(lastMessageNumber)
	if last != 1<<29-2 || first != 1 || (first|MessageLast).Since(last|MessageFirst) != 1 {
		t.Errorf("message %d is followed by %d", last, first)
	}
}

func FuzzSeq(f *testing.F) {
	f.Add(uint32(MaxSeq), uint64(1<<32), int32(-5))
	f.Fuzz(func(t *testing.T, isn uint32, near uint64, step int32) {
		near >>= 2
		want := int64(near) + int64(step/2)
		start := Seq(isn) & MaxSeq
		if got := start.Add(uint64(want)).Number(start, near); got != want {
			t.Errorf("packet %d came back as %d", want, got)
		}
	})
}

// FuzzParse checks that whatever a parser accepts encodes to what it read.
func FuzzParse(f *testing.F) {
	f.Add((&Handshake{ID: 1, Asks: true, Offers: true, Stamp: 9}).Marshal())
	f.Add(unhex(f, "80030000 00000000 00000000 00000001 00000005 80000009 0000000C"))
	f.Add(append(unhex(f, "FFFF7804 00000001 00000000 00000001 C0000001 00200010"), make([]byte, 16)...))
	f.Add(slices.Concat(unhex(f, "80020000"), make([]byte, 12+AckExtended)))
	f.Fuzz(func(t *testing.T, data []byte) {
		h, body, ok := Parse(data)
		if !ok {
			return
		}
		same := func(what string, encoded, original []byte) {
			if !bytes.HasPrefix(original, encoded) {
				t.Errorf("%s: read %x, wrote %x", what, original, encoded)
			}
		}
		var head [HeaderBytes]byte
		h.Put(&head)
		same("header", head[:], data)
		if DestOf(data) != h.Dest || IsHandshake(data) != (h.Kind() == KindHandshake) {
			t.Errorf("the shortcuts disagree with %+v", h)
		}
		if shake, ok := ParseHandshake(h, body); ok {
			same("handshake", shake.Marshal()[HeaderBytes:][:32], body)
		}
		if a, ok := ParseAck(body); ok {
			same("ack", a.Append(nil), body)
		}
		if r, ok := ParseDrop(body); ok {
			same("drop", AppendDrop(nil, r), body)
		}
		if frag, piece, ok := ParseFragment(body); ok {
			same("fragment", append(frag.Append(nil), piece...), body)
		}
		if r, rest, ok := ParseLoss(body); ok && (r.First != r.Last || len(rest) == len(body)-4) {
			same("loss", append(AppendLoss(nil, r), rest...), body)
		}
	})
}
