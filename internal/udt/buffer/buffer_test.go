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
	budget := NewSendBudget(limit)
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
	if n := admitted(budget); n < limit/4/MinimumBytes-100 {
		t.Errorf("there is space for only %d more", n)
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
	if admitted(budget) != limit/MinimumBytes {
		t.Error("the minimums were not given back exactly once")
	}
}

func TestMinimumsComeOffBeforeTheLastThird(t *testing.T) {
	const buffers = 1024
	budget, large := NewSendBudget(buffers*2*MaxPageBytes*3/4), 0
	var all [buffers]Send
	for i := range all {
		all[i] = NewSend(Owner{Budget: budget}, 1456)
	}
	for i := range all {
		if len(all[i].Reserve()) > MinimumBytes {
			large++
		}
	}
	// 72 MiB lie under the ceiling, of which the minimums leave 56, and a large page needs 48 KiB more.
	if want := 56 << 20 / 3 * 2 / (MaxPageBytes - MinimumBytes); large != want {
		t.Errorf("%d buffers got a large page, want %d", large, want)
	}
}

func TestShortPacketsTakeLittleRoom(t *testing.T) {
	for _, slot := range []int{532, 1456, 8956} {
		budget := NewReceiveBudget(16 << 20)
		buf := NewReceive(Owner{Budget: budget}, slot)
		for n := range uint64(20_000) {
			if buf.Put(n, []byte("ten bytes."), 0, false) != Stored || budget.UsedBytes() > 1024+160*int64(n) {
				t.Fatalf("%d short packets hold %d bytes, in slots of %d", n+1, budget.UsedBytes(), slot)
			}
		}
	}
}

func TestTheLongestMessagesShareTheReservation(t *testing.T) {
	for seed := range uint64(20) {
		r := rand.New(rand.NewPCG(seed, 1))
		limit, payload := int64(1<<19)<<r.IntN(4), 532+r.IntN(8425)
		budget := NewReceiveBudget(limit)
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
					b.AskReservation()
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
		budget := NewReceiveBudget(1 << 30)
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

// Streams and messages of any size, that are awaited or not, grow and shrink
// while the buffers that the last quarter is for arrive one by one.
func TestAQuarterIsAlwaysLeftForMinimums(t *testing.T) {
	message := make([]byte, 2<<20)
	for seed := range uint64(60) {
		r := rand.New(rand.NewPCG(seed, 2))
		limit, payload := int64(1<<19)<<r.IntN(4), 532+r.IntN(8425)
		budget := NewSendBudget(limit)
		var all []*Send
		for n := range limit / 4 / MinimumBytes {
			messages := n == 0 || r.IntN(4) > 0
			if !budget.Admit(messages) {
				t.Fatalf("seed %d: buffer %d is refused, with %d of %d bytes used", seed, n, budget.UsedBytes(), limit)
			}
			s := NewSend(Owner{Budget: budget, Messages: messages}, payload)
			budget.Dismiss()
			all = append(all, &s)
			for range 4 {
				switch s := all[r.IntN(len(all))]; {
				case r.IntN(3) == 0:
					s.Release(max(s.base, s.End()-min(s.End(), uint64(r.IntN(3)*10_000))))
				case s.pages.Messages:
					s.Defer(r.IntN(2) == 0)
					next := message[:budget.MessageBytes()>>r.IntN(3)]
					if !s.Append(next) {
						s.Append(next)
					}
				default:
					fill(s)
				}
				if budget.UsedBytes() > limit {
					t.Fatalf("seed %d: %d bytes used of %d", seed, budget.UsedBytes(), limit)
				}
			}
		}
		for _, s := range all {
			s.Abandon()
		}
		if taken := budget.takenBytes.Load(); taken != 0 {
			t.Fatalf("seed %d: %d bytes stay taken", seed, taken)
		}
	}
}

func TestAReservationHoldsTheLongestMessageToSend(t *testing.T) {
	for _, limit := range []int64{1 << 19, 917_504, 1 << 22} {
		message := make([]byte, limit/4)
		for _, payload := range []int{512, 532, 1025, 1456, 7282, 8192, 8193, 8956} {
			budget := NewSendBudget(limit)
			s := NewSend(Owner{Budget: budget, Messages: true}, payload)
			for budget.Admit(true) {
			}
			if s.Append(message) || !s.Append(message) {
				t.Errorf("%d bytes in packets of %d did not wait for a reservation and then fit", len(message), payload)
			}
			s.Abandon()
		}
	}
}
