package engine

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

func (p *pair) post(size int, expires time.Duration, inOrder bool) []byte {
	p.t.Helper()
	data := p.payloadOf(size)
	if ok, err := p.a.WriteMessage(data, expires, inOrder); !ok {
		p.t.Fatalf("message not taken: %v", err)
	}
	return data
}

func (p *pair) wantMessages(want ...[]byte) {
	p.t.Helper()
	p.must(5*time.Second, "delivery", func() bool { return !p.a.Unacked() })
	if !slices.EqualFunc(p.b.messages, want, bytes.Equal) {
		p.t.Errorf("got %d messages that are not the %d expected, in order", len(p.b.messages), len(want))
	}
}

func TestExpiryDropsExactlyOneMessage(t *testing.T) {
	p := newPair(t, setup{messages: true, isn: wire.MaxSeq - 2})
	var drops []wire.Range
	lose := p.dropData(2)
	p.a.filter = func(h wire.Header, body []byte) bool {
		if !h.IsData() && h.Kind() == wire.KindDrop {
			r, _ := wire.ParseDrop(body)
			drops = append(drops, r)
		}
		return lose(h, body)
	}
	first := p.post(100, Never, true)
	p.post(4*1456, p.now+5*time.Millisecond, true)
	last := p.post(3000, Never, true)
	p.wantMessages(first, last)
	// Packet 1 may or may not have been acknowledged by then.
	if len(drops) != 2 || drops[0].First < wire.MaxSeq-1 || drops[0].Last != wire.MaxSeq || drops[1] != (wire.Range{First: 0, Last: 1}) {
		t.Errorf("drop ranges %v, want the message's packets, split at the wrap", drops)
	}
	if got := p.a.traffic.MessagesExpired; got != 1 {
		t.Errorf("%d messages expired", got)
	}
}

func TestOnlyUnorderedMessagesOvertake(t *testing.T) {
	p := newPair(t, setup{messages: true})
	p.a.filter = p.dropData(0)
	delayed, ordered, unordered := p.post(10, Never, true), p.post(2000, Never, true), p.post(4000, Never, false)
	p.wantMessages(unordered, delayed, ordered)
}

func TestAShortReadKeepsTheMessage(t *testing.T) {
	p := newPair(t, setup{messages: true})
	p.b.paused = true
	data := p.post(5000, Never, true)
	p.run(time.Second, nil)
	if _, err := p.b.ReadMessage(make([]byte, 4999)); !errors.Is(err, io.ErrShortBuffer) {
		t.Errorf("short read: %v", err)
	}
	p.b.paused = false
	p.run(0, nil)
	p.wantMessages(data)
}

func TestMessageSizeLimits(t *testing.T) {
	p := newPair(t, setup{messages: true, window: 1 << 18, payload: 532})
	for _, size := range []int{0, buffer.MaxMessageBytes + 1} {
		if _, err := p.a.WriteMessage(make([]byte, size), Never, true); !errors.Is(err, ErrMessageSize) {
			t.Errorf("%d bytes: %v", size, err)
		}
	}
	p.scratch = make([]byte, buffer.MaxMessageBytes)
	p.wantMessages(p.post(buffer.MaxMessageBytes, Never, true))
}

func TestAReaderThatStallsOnAWholeMessageGivesUpItsReservation(t *testing.T) {
	p := newPair(t, setup{messages: true, memory: 8 << 20})
	p.b.paused = true
	p.b.AwaitMessage()
	data := p.post(1_500_000, Never, true)
	p.must(time.Minute, "the message", p.b.Readable)
	if _, err := p.b.ReadMessage(make([]byte, 1)); !errors.Is(err, io.ErrShortBuffer) {
		t.Fatalf("short read: %v", err)
	}
	p.run(time.Second, nil)
	if other := buffer.NewReceive(buffer.Owner{Budget: p.budgets[1], Messages: true}, 1456); !other.AskReservation() {
		t.Error("another connection gets no reservation")
	}
	p.b.paused, p.scratch = false, make([]byte, len(data))
	p.wantMessages(data)
}

func TestAPartlySentMessageThatExpiresLeavesNothingBehind(t *testing.T) {
	eachSeed(t, func(t *testing.T, r *rand.Rand, s setup) {
		s.messages, s.window, s.memory = true, 8192, 4<<20
		s.loss = min(s.loss, 0.05)
		p := newPair(t, s)
		p.b.paused = r.IntN(2) == 0 // so that the window may be shut when it expires
		p.a.SetMaxRate(p.now, 1e6)
		expires := p.now + time.Duration(r.Int64N(int64(800*time.Millisecond)))
		p.post(900_000, expires, r.IntN(2) == 0)
		p.run(expires-p.now+5*time.Second+20*s.rtt, nil)
		sending, receiving := p.budgets[0].UsedBytes(), p.budgets[1].UsedBytes()
		if p.a.Unacked() || p.a.traffic.MessagesExpired != 1 || sending > 0 || receiving > 0 {
			t.Fatalf("%d expired, and the ends hold %d and %d bytes", p.a.traffic.MessagesExpired, sending, receiving)
		}
		p.b.paused, p.loss = false, 0
		p.a.Close(p.now)
		p.finish(nil, time.Minute)
		if err := p.a.EndErr(); err != nil || len(p.b.messages) > 0 {
			t.Errorf("%d messages arrived, and the end was %v", len(p.b.messages), err)
		}
	})
}

func TestAnExpiredMessageIsNoLossToTheController(t *testing.T) {
	p := newPair(t, setup{messages: true})
	r := &recorder{steady: steady{Rate: 1000}}
	p.a.SetController(p.now, r)
	p.post(100_000, p.now+10*time.Millisecond, true)
	p.wantMessages(p.post(10_000, Never, true))
	p.run(time.Second, nil)
	if f := r.total; f.Lost > 0 || f.Passed > f.Delivered+0.01 {
		t.Errorf("%d packets lost, %v passed and %v delivered", f.Lost, f.Passed, f.Delivered)
	}
}
