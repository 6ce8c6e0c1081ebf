package buffer

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

func TestGreedyBuffersLeaveRoom(t *testing.T) {
	const limit = 64 * MaxPageBytes
	budget := NewBudget(limit)
	var all []*Send
	for budget.Admits(1) {
		s := NewSend(budget, 1456)
		for space := s.Reserve(); space != nil; space = s.Reserve() {
			s.Commit(len(space))
		}
		if s.End() == 0 || int64(s.End()) > budget.ShareBytes() {
			t.Fatalf("buffer %d got %d bytes", len(all), s.End())
		}
		all = append(all, &s)
	}
	if used := budget.UsedBytes(); used > limit || len(all) < 6 {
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
	if !budget.Admits(64) || budget.Admits(65) {
		t.Error("the promised pages were not given back exactly once")
	}
}

func TestLentPagesAreNotReused(t *testing.T) {
	first, second := NewSend(nil, 1456), NewSend(nil, 1456)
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
			packets[i] = bytes.Repeat([]byte{byte(i)}, min(slot, 1+r.IntN(4*slot)))
		}
		budget := NewBudget(1 << 30)
		buf, got, next := NewReceive(budget, slot), []byte{}, uint64(0)
		for _, i := range r.Perm(len(packets)) {
			n := uint64(i)
			if buf.NextPresent(n, n+1) == n || buf.Put(n, packets[i], 0) != Stored || buf.Put(n, nil, 0) != Duplicate {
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
