package engine

import (
	"bytes"
	"errors"
	"io"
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

func TestAReaderThatStallsOnAWholeMessageGivesUpItsTurn(t *testing.T) {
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
		t.Error("another connection gets no turn")
	}
	p.b.paused, p.scratch = false, make([]byte, len(data))
	p.wantMessages(data)
}
