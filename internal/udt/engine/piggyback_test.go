package engine

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// converse has a ask and b answer, each as soon as it has read the other.
func (p *pair) converse(rounds int, requestBytes, answerBytes func() int) {
	p.t.Helper()
	for range rounds {
		for i, e := range [...]*end{p.a, p.b} {
			said := p.payloadOf([...]func() int{requestBytes, answerBytes}[i]())
			e.toWrite, e.peer.got = said, nil
			p.must(10*time.Minute, "a turn of the conversation", func() bool { return len(e.peer.got) >= len(said) })
			if !bytes.Equal(e.peer.got, said) {
				p.t.Fatalf("%d bytes were written, and %d others read", len(said), len(e.peer.got))
			}
		}
	}
}

func always(n int) func() int { return func() int { return n } }

func piggybacked(h wire.Header, body []byte) bool {
	a, _ := wire.ParseAck(body)
	return !h.IsData() && h.Kind() == wire.KindAck && a.Flags&wire.FlagPiggybacked != 0
}

func TestAConversationSendsNothingButItsData(t *testing.T) {
	for _, rtt := range []time.Duration{50 * time.Microsecond, 3 * time.Millisecond, 80 * time.Millisecond} {
		for answerBytes, packets := range map[int]int{128: 1, 1300: 1, 4096: 3} {
			p := newPair(t, setup{rtt: rtt, controller: func() cc.Controller { return steady{} }})
			p.converse(200, always(64), always(answerBytes))
			p.a.packets, p.b.packets = 0, 0
			const rounds = 500
			p.converse(rounds, always(64), always(answerBytes))
			// A window that has moved far is confirmed now and then.
			if extra := p.a.packets + p.b.packets - rounds*(1+packets); extra > rounds/100 {
				t.Errorf("%v, answers of %d bytes: %d and %d packets for %d rounds", rtt, answerBytes, p.a.packets, p.b.packets, rounds)
			}
		}
	}
}

func TestAnUnansweredRequestIsStillAcknowledged(t *testing.T) {
	p := newPair(t, setup{})
	p.converse(10, always(4096), always(64))
	p.a.toWrite = p.payloadOf(4096)
	p.must(p.rtt+cc.SYN, "the ACK", func() bool { return len(p.a.toWrite) == 0 && !p.a.Unacked() })
}

func TestNoAckIsPiggybackedToAPeerThatHasNotOffered(t *testing.T) {
	p := newPair(t, setup{})
	p.b.filter = func(h wire.Header, body []byte) bool {
		if !h.IsData() && h.Kind() == wire.KindAck {
			flags := body[wire.AckExtended-4:]
			binary.BigEndian.PutUint32(flags, binary.BigEndian.Uint32(flags)&^uint32(wire.FlagTakesPiggyback))
		}
		return true
	}
	p.a.filter = func(h wire.Header, body []byte) bool {
		if piggybacked(h, body) {
			t.Fatal("an ACK was piggybacked")
		}
		return true
	}
	p.converse(100, always(64), always(4096))
}

func TestAPathTooNarrowOnlyForAPiggybackedAckCostsOneRetransmission(t *testing.T) {
	const bytes = 1200
	p := newPair(t, setup{})
	p.b.filter = func(_ wire.Header, body []byte) bool { return len(body) <= bytes }
	p.converse(100, always(64), always(bytes))
	if resent := p.b.traffic.PacketsResent; resent != 1 {
		t.Errorf("%d packets were resent", resent)
	}
}

func TestConversationsSurviveARoughPath(t *testing.T) {
	eachSeed(t, func(t *testing.T, r *rand.Rand, s setup) {
		p := newPair(t, s)
		size := func() int { return 1 + r.IntN(4*p.payload) }
		p.converse(20, size, size)
		p.b.got = nil
		p.finish(p.sendAndClose(size()), 10*time.Minute)
	})
}
