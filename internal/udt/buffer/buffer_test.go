package buffer

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
)

func fill(s *Send) {
	for space := s.Reserve(); space != nil; space = s.Reserve() {
		s.Commit(len(space))
	}
}

func admitted(budget *Budget) (n int) {
	for ; budget.Admit(false); n++ {
		defer budget.Dismiss()
	}
	return n
}

func TestGreedyBuffersLeaveRoom(t *testing.T) {
	const limit = 1024 * MaxPageBytes
	budget := NewBudget(limit)
	var all []*Send
	grab := func(movedBytes int64) *Send {
		s := NewSend(Owner{Budget: budget}, 1456)
		s.pages.movedBytes = movedBytes
		if fill(&s); s.End() == 0 || int64(s.End()) > budget.ShareBytes() {
			t.Fatalf("buffer %d got %d bytes", len(all), s.End())
		}
		all = append(all, &s)
		return &s
	}
	for range 100 {
		grab(0)
	}
	if got := grab(1 << 40).End(); got < limit/8 {
		t.Errorf("a buffer that data passes through got %d bytes beside those that are stuck", got)
	}
	for range 100 {
		grab(1 << 40)
	}
	if n := admitted(budget); n < limit/4/PromiseBytes-100 {
		t.Errorf("there is room for only %d more", n)
	}
	for range admitted(budget) {
		grab(1 << 40)
	}
	if used := budget.UsedBytes(); used > limit {
		t.Errorf("%d bytes used of %d", used, limit)
	}
	for _, s := range all {
		s.Release(s.End())
	}
	if used := budget.UsedBytes(); used != 0 {
		t.Errorf("%d bytes used by empty buffers", used)
	}
	for _, s := range all {
		s.Abandon()
		s.Abandon()
	}
	if admitted(budget) != limit/PromiseBytes {
		t.Error("the promises were not given back exactly once")
	}
}

func TestShortPacketsTakeLittleRoom(t *testing.T) {
	for _, slot := range []int{532, 1456, 8956} {
		budget := NewBudget(16 << 20)
		buf := NewReceive(Owner{Budget: budget}, slot)
		for n := range uint64(20_000) {
			if buf.Put(n, []byte("ten bytes."), 0, false) != Stored || budget.UsedBytes() > 1024+160*int64(n) {
				t.Fatalf("%d short packets hold %d bytes, in slots of %d", n+1, budget.UsedBytes(), slot)
			}
		}
	}
}

func TestTheLongestMessagesTakeTurns(t *testing.T) {
	for seed := range uint64(20) {
		r := rand.New(rand.NewPCG(seed, 1))
		limit, payload := int64(1<<19)<<r.IntN(4), 532+r.IntN(8425)
		budget := NewBudget(limit)
		packets, packet := uint64(budget.MessageBytes())/uint64(payload), make([]byte, payload)
		var bufs []*Receive
		for len(bufs) < 40 && budget.Admit(true) {
			buf := NewReceive(Owner{Budget: budget, Messages: true}, payload)
			bufs = append(bufs, &buf)
			budget.Dismiss()
		}
		for len(bufs) > 0 {
			moved := false
			bufs = slices.DeleteFunc(bufs, func(b *Receive) bool {
				if b.Put(b.top, packet, 0, true) != Stored {
					moved = moved || !b.pages.asked
					b.AskTurn()
					return false
				}
				if moved = true; budget.UsedBytes() > limit {
					t.Fatalf("seed %d: %d bytes used of %d", seed, budget.UsedBytes(), limit)
				}
				if b.top == packets {
					b.Retire(0, packets)
				}
				return b.top == packets
			})
			if !moved {
				t.Fatalf("seed %d: %d messages are stuck", seed, len(bufs))
			}
		}
	}
}

func TestLentPagesAreNotReused(t *testing.T) {
	first, second := NewSend(Owner{}, 1456), NewSend(Owner{}, 1456)
	lent := first.Reserve()
	first.Abandon()
	second.Append([]byte("kept"))
	copy(lent, "late")
	if got := second.Slice(0, 4); string(got) != "kept" {
		t.Errorf("a late copy into an abandoned buffer changed another to %q", got)
	}
}

func TestPacketsInAnyOrderReadAsAStream(t *testing.T) {
	for seed := range uint64(100) {
		r := rand.New(rand.NewPCG(seed, 0))
		slot := []int{16, 532, 1456, 8956}[r.IntN(4)]
		packets := make([][]byte, 300)
		for i := range packets {
			packets[i] = bytes.Repeat([]byte{byte(i)}, min(slot, 1+r.IntN(1+4*slot>>(seed%8))))
		}
		budget := NewBudget(1 << 30)
		buf, got, next := NewReceive(Owner{Budget: budget}, slot), []byte{}, uint64(0)
		for _, i := range r.Perm(len(packets)) {
			n := uint64(i)
			if buf.NextPresent(n, n+1) == n || buf.Put(n, packets[i], 0, false) != Stored || buf.Put(n, nil, 0, false) != Duplicate {
				t.Fatalf("seed %d: packet %d is not stored exactly once", seed, i)
			}
			for next = buf.NextMissing(next, 1000); buf.Head() < next; {
				run := buf.Peek(next)
				take := r.IntN(len(run) + 1)
				got = append(got, run[:take]...)
				buf.Consume(take)
			}
		}
		if !bytes.Equal(got, bytes.Join(packets, nil)) || budget.UsedBytes() != 0 {
			t.Fatalf("seed %d: read %d bytes, and %d are still held", seed, len(got), budget.UsedBytes())
		}
	}
}
