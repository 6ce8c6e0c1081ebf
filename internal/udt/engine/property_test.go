package engine

import (
	"bytes"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

var seeds = flag.Int("seeds", 150, "cases for each property test")

func eachSeed(t *testing.T, test func(t *testing.T, r *rand.Rand, s setup)) {
	t.Helper()
	n := *seeds
	if testing.Short() {
		n /= 10
	}
	for seed := range uint64(n) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			r := rand.New(rand.NewPCG(seed, 2))
			test(t, r, roughPath(r, seed))
		})
	}
}

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

func roughPath(r *rand.Rand, seed uint64) setup {
	return setup{
		seed:    seed,
		rtt:     pick(r, 50*time.Microsecond, 2*time.Millisecond, 30*time.Millisecond, 200*time.Millisecond),
		loss:    pick(r, 0, 0.01, 0.05, 0.2),
		burst:   pick(r, 0, 0, 2),
		copies:  pick(r, 0, 0.05),
		jitter:  pick(r, 0, 0.02, 0.25),
		isn:     pick(r, wire.MaxSeq-wire.Seq(r.IntN(300)), wire.Seq(r.Int32())),
		plain:   r.IntN(3) == 0,
		payload: pick(r, 532, 1456, 8956),
		window:  pick(r, 16, 300, 8192),
		memory:  pick[int64](r, 1<<20, 1<<30),
		controller: pick(r, cc.Default,
			func() cc.Controller { return steady{Rate: 20000} },
			func() cc.Controller { return steady{Window: 20} }),
		peerTimeout: time.Minute, // these paths can drop dozens of packets in a row
	}
}

func TestStreamsSurviveARoughPath(t *testing.T) {
	eachSeed(t, func(t *testing.T, r *rand.Rand, s setup) {
		p := newPair(t, s)
		back := p.payloadOf(r.IntN(100_000))
		data := p.payloadOf(r.IntN(600_000))
		p.a.toWrite, p.b.toWrite = data, back
		if r.IntN(3) == 0 {
			p.a.refuse = func() bool { return r.IntN(4) == 0 }
		}
		// An outage, or a reader that pauses, somewhere in the transfer.
		p.run(time.Duration(r.Int64N(int64(5*s.rtt))), nil)
		if p.b.paused = r.IntN(2) == 0; !p.b.paused {
			p.a.filter, p.b.filter = dropAll, pick(r, dropAll, nil)
		}
		p.run(time.Duration(r.Int64N(int64(3*time.Second))), nil)
		p.a.filter, p.b.filter, p.b.paused = nil, nil, false

		p.must(time.Hour, "the reverse stream", func() bool { return len(p.a.got) >= len(back) && !p.b.Unacked() })
		if !bytes.Equal(p.a.got, back) {
			t.Fatal("the reverse stream differs")
		}
		p.a.then = func() { p.a.Close(p.now) }
		if s.plain { // whose shutdown is never confirmed, so it can be lost for good
			p.must(time.Hour, "the transfer", func() bool { return len(p.a.toWrite) == 0 && !p.a.Unacked() })
			p.loss, p.a.losing = 0, 0
		}
		p.finish(data, time.Hour)
	})
}

// Whatever ends a transfer, the reader gets a prefix, EOF only after all of it,
// and the writer claims delivery only if it happened.
func TestInterruptedStreamsNeverPassForComplete(t *testing.T) {
	eachSeed(t, func(t *testing.T, r *rand.Rand, s setup) {
		s.peerTimeout = 10 * time.Second
		p := newPair(t, s)
		data := p.sendAndClose(1 + r.IntN(300_000))
		p.run(time.Duration(r.Int64N(int64(10*s.rtt+30*time.Millisecond))), nil)
		switch r.IntN(4) {
		case 0:
			p.a.filter, p.b.filter = dropAll, dropAll
		case 1:
			p.a.filter = dropAll
		case 2:
			p.a.Abort(p.now)
		case 3:
			p.b.Close(p.now)
		}
		p.must(time.Minute, "an end", func() bool { return p.b.readErr != nil && p.a.Done() })
		if !bytes.HasPrefix(data, p.b.got) {
			t.Fatal("what was read is not a prefix of what was written")
		}
		if errors.Is(p.b.readErr, io.EOF) && len(p.b.got) < len(data) {
			t.Fatalf("EOF after %d of %d bytes", len(p.b.got), len(data))
		}
		if p.a.writeErr == nil && p.a.DeliveryErr() == nil && p.b.traffic.BytesReceived < uint64(len(data)) {
			t.Fatalf("the sender claims delivery, but %d of %d bytes arrived", p.b.traffic.BytesReceived, len(data))
		}
		p.b.Close(p.now)
		p.must(time.Minute, "closing", p.b.Done)
		p.checkFreed()
	})
}

func TestMessagesSurviveARoughPath(t *testing.T) {
	eachSeed(t, func(t *testing.T, r *rand.Rand, s setup) {
		s.messages = true
		p := newPair(t, s)
		type written struct {
			data              []byte
			inOrder, reliable bool
		}
		var all []written
		for i := range 60 {
			size := 4 + r.IntN(min(s.window/2, 12)*s.payload-4)
			m := written{p.payloadOf(size), r.IntN(2) == 0, r.IntN(3) > 0}
			binary.BigEndian.PutUint32(m.data, uint32(i))
			all = append(all, m)
			expires := Never
			if !m.reliable {
				expires = p.now + time.Duration(r.Int64N(int64(2*s.rtt)))
			}
			p.must(time.Hour, "room for a message", func() bool {
				ok, err := p.a.WriteMessage(m.data, expires, m.inOrder)
				if err != nil {
					t.Fatal(err)
				}
				return ok
			})
		}
		p.must(time.Hour, "the transfer", func() bool { return !p.a.Unacked() })
		p.loss, p.a.losing = 0, 0
		p.a.Close(p.now)
		p.finish(nil, time.Minute)

		seen, highest := map[int]bool{}, -1
		for _, m := range p.b.messages {
			i := int(binary.BigEndian.Uint32(m))
			if i >= len(all) || !bytes.Equal(m, all[i].data) || seen[i] {
				t.Fatalf("message %d is damaged or repeated", i)
			}
			if i < highest {
				t.Fatalf("message %d came after %d, which was to wait for it", i, highest)
			}
			if seen[i] = true; all[i].inOrder {
				highest = i
			}
		}
		for i, m := range all {
			if m.reliable && !seen[i] {
				t.Errorf("message %d has no TTL, but was not delivered", i)
			}
		}
	})
}

// mutate sends damaged copies of e's packets beside the real ones.
func (e *end) mutate(r *rand.Rand, oneIn int) {
	e.filter = func(h wire.Header, body []byte) bool {
		if r.IntN(oneIn) > 0 {
			return true
		}
		data := make([]byte, wire.HeaderBytes)
		h.Put((*[wire.HeaderBytes]byte)(data))
		data = append(data, body...)
		for range 1 + r.IntN(3) {
			switch at := r.IntN(min(len(data), 72)); r.IntN(4) {
			case 0:
				data[at] = pick[byte](r, 0, 0x7F, 0x80, 0xFF)
			case 1:
				data = data[:at+1]
			default:
				data[at] ^= 1 << r.IntN(8)
			}
		}
		e.pair.deliver(e.peer, data, e.pair.rtt/2)
		return true
	}
}

// A forged packet can spoil a stream, since UDT has no authentication. It must
// not crash an end, hang it or make it hold more than its limits.
func TestMutatedPacketsCauseNoPanicStallOrGrowth(t *testing.T) {
	eachSeed(t, func(t *testing.T, r *rand.Rand, s setup) {
		s.peerTimeout, s.linger, s.messages = 10*time.Second, 20*time.Second, r.IntN(3) == 0
		s.loss = min(s.loss, 0.05)
		p := newPair(t, s)
		p.a.mutate(r, pick(r, 2, 20))
		p.b.mutate(r, pick(r, 1, 5))
		bounded := func() {
			for _, e := range [...]*end{p.a, p.b} {
				if held := e.gaps.fresh.Len() + e.gaps.reported.Len() + e.recovery.lost.Len(); held > 2*s.window {
					t.Fatalf("%d list entries for a window of %d", held, s.window)
				}
			}
			if used := p.budgets[1].UsedBytes(); used > s.memory {
				t.Fatalf("%d bytes held, of %d allowed", used, s.memory)
			}
		}
		if s.messages {
			for range 50 {
				_, _ = p.a.WriteMessage(p.payloadOf(1+r.IntN(3*s.payload)), pick(r, Never, p.now+s.rtt), r.IntN(2) == 0)
			}
			p.a.Close(p.now)
		} else {
			p.sendAndClose(200_000)
		}
		p.must(time.Hour, "an end", func() bool { bounded(); return p.a.Done() && p.b.readErr != nil })
		p.b.Close(p.now)
		p.must(time.Minute, "closing", p.b.Done)
		p.checkFreed()
	})
}

// FuzzReceive feeds a pair of datagrams to ends that are in mid-transfer.
func FuzzReceive(f *testing.F) {
	start := func(t testing.TB, mode uint8) *pair {
		p := newPair(t, setup{
			plain: mode&1 != 0, messages: mode&2 != 0, isn: wire.MaxSeq - 5, payload: 532, window: 64,
			loss: 0.2, linger: 20 * time.Second,
		})
		for range 8 {
			if data := p.payloadOf(1500); p.messages {
				_, _ = p.a.WriteMessage(data, p.now+p.rtt, false)
			} else {
				_, _ = p.a.Write(data)
			}
		}
		return p
	}
	for mode := range uint8(4) {
		p := start(f, mode)
		p.a.Close(p.now)
		known := map[uint32]bool{}
		p.run(time.Second, func() bool {
			for _, fl := range p.air {
				if h, _, _ := wire.Parse(fl.data); !known[h.Lead>>16] {
					known[h.Lead>>16] = true
					f.Add(mode, fl.data, fl.data[:20])
				}
			}
			return false
		})
	}
	f.Fuzz(func(t *testing.T, mode uint8, first, second []byte) {
		p := start(t, mode)
		p.run(12*time.Millisecond, nil)
		for i, data := range [][]byte{first, second} {
			p.deliver(p.a, data, time.Duration(i)*p.rtt)
			p.deliver(p.b, data, time.Duration(i)*p.rtt)
		}
		p.run(time.Second, nil)
		p.a.Close(p.now)
		p.b.Close(p.now)
		p.must(time.Minute, "closing", func() bool { return p.a.Done() && p.b.Done() })
		p.checkFreed()
	})
}
