package engine

import (
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

func TestAHostThatSpoilsBatchesCostsFewPackets(t *testing.T) {
	bothDialects(t, func(t *testing.T, plain bool) {
		for _, from := range []uint64{0, 3000} {
			p := newPair(t, setup{plain: plain, payload: 532, window: 128, rtt: time.Millisecond})
			p.a.filter = func(h wire.Header, _ []byte) bool { return !h.IsData() || p.a.singly || p.a.sender.next < from }
			p.finish(p.sendAndClose(20_000*532), time.Minute)
			if tr := p.a.traffic; tr.PacketsResent > tr.PacketsSent/10 {
				t.Errorf("spoilt from packet %d: %d resent for %d", from, tr.PacketsResent, tr.PacketsSent)
			}
		}
	})
}

func TestOrdinaryLossLeavesMostPacketsInBatches(t *testing.T) {
	for seed := range uint64(3) {
		p := newPair(t, setup{seed: seed, payload: 532, window: 128, rtt: time.Millisecond, loss: 0.05})
		lose, single := p.dropData(5, 5, 5, 5, 9000, 9000, 9000, 9000), 0
		p.a.filter = func(h wire.Header, body []byte) bool {
			if h.IsData() && p.a.singly {
				single++
			}
			return lose(h, body)
		}
		if p.finish(p.sendAndClose(20_000*532), time.Minute); single == 0 || single > 4000 {
			t.Errorf("seed %d: %d of 20,000 packets went singly", seed, single)
		}
	}
}

// The rate collapses with a whole window lost, so each packet's turn comes seldom.
func TestSpoiltBatchesAreNoticedBehindALongQueueOfRepairs(t *testing.T) {
	p := newPair(t, setup{rtt: time.Millisecond})
	p.a.filter = func(h wire.Header, _ []byte) bool { return !h.IsData() || p.a.singly }
	p.a.SetController(p.now, steady{Rate: 1e6})
	data := p.sendAndClose(2000 * 1456)
	p.must(time.Second, "the first flight", func() bool { return p.a.sender.next >= 1000 })
	p.a.SetController(p.now, steady{Rate: 40})
	p.finish(data, time.Hour)
}
