package engine

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// crowdOut has other buffers use up the grace that stalled readers share.
func (p *pair) crowdOut() {
	other := buffer.NewSend(buffer.Owner{Budget: p.budgets[1]}, p.payload)
	if !other.Append(make([]byte, 32<<20)) {
		p.t.Fatal("no room for the others")
	}
	p.t.Cleanup(other.Abandon)
}

func TestAStalledReaderHoldsLittleAndCostsLittle(t *testing.T) {
	bothDialects(t, func(t *testing.T, plain bool) {
		p := newPair(t, setup{plain: plain, rtt: time.Millisecond})
		p.crowdOut()
		p.b.paused, p.a.toWrite = true, p.payloadOf(1<<20)
		p.run(10*time.Second, nil)
		wakes := 0
		p.run(40*time.Second, func() bool { wakes++; return false })
		if held := p.b.unreadBytes; held > 256<<10 || !plain && wakes > 100 {
			t.Errorf("%d bytes are held, and %d things happened in 40 s", held, wakes)
		}
		p.b.paused, p.b.filter = false, dropKind(wire.KindAck, 2)
		p.must(1500*time.Millisecond, "the rest", func() bool { return len(p.b.got) == 1<<20 })
	})
}

func TestAReaderThatKeepsUpHasTheWholeWindowFromTheStart(t *testing.T) {
	p := newPair(t, setup{rtt: 200 * time.Millisecond, controller: func() cc.Controller { return steady{Rate: 800_000} }})
	p.crowdOut()
	p.a.toWrite = p.payloadOf(10 << 20)
	p.must(150*time.Millisecond, "delivery in the first round trip", func() bool { return len(p.b.got) == 10<<20 })
}

// Windows move back, and packets on their way find no room.
func TestAFitfulReaderGetsEverything(t *testing.T) {
	eachSeed(t, func(t *testing.T, r *rand.Rand, s setup) {
		s.memory, s.plain = 1<<19, false
		p := newPair(t, s)
		data := p.sendAndClose(600_000)
		for range 10 {
			p.b.paused = !p.b.paused
			p.run(time.Duration(r.Int64N(int64(pick(r, 3*s.rtt, 10*time.Second)))), nil)
		}
		p.finish(data, time.Hour)
	})
}
