package engine

import (
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// spoilBatches has a's host lose every data packet that is sent with GSO,
// unless it is the only one of its Transmit.
func (p *pair) spoilBatches(from time.Duration) {
	from += p.now
	p.a.spoils = func(packets int) bool { return packets > 1 && !p.a.withoutGSO && p.now >= from }
}

func TestAHostThatSpoilsBatchesCostsLittleTime(t *testing.T) {
	bothDialects(t, func(t *testing.T, plain bool) {
		for _, rate := range []float64{100, 1500} {
			for _, from := range []time.Duration{0, time.Second} {
				controller := func() cc.Controller { return steady{Rate: rate, Window: 256} }
				p := newPair(t, setup{plain: plain, payload: 100, rtt: time.Millisecond, controller: controller})
				p.spoilBatches(from)
				p.finish(p.sendAndClose(int(rate)*5*100), 8*time.Second)
			}
		}
	})
}

// The default controller slows down until it sends few batches, but never none.
func TestSpoiltBatchesDoNotHoldAControllerDown(t *testing.T) {
	for _, rtt := range []time.Duration{time.Millisecond, 50 * time.Millisecond} {
		p := newPair(t, setup{payload: 532, window: 256, rtt: rtt, controller: cc.Default})
		p.spoilBatches(0)
		p.finish(p.sendAndClose(4<<20), 20*time.Second)
	}
}

// The rate collapses with a whole window lost, so each packet's turn comes seldom.
func TestSpoiltBatchesAreNoticedBehindALongQueueOfRetransmissions(t *testing.T) {
	p := newPair(t, setup{rtt: time.Millisecond})
	p.a.filter = func(h wire.Header, _ []byte) bool { return !h.IsData() || p.a.withoutGSO }
	p.a.SetController(p.now, steady{Rate: 1e6})
	data := p.sendAndClose(2000 * 1456)
	p.must(time.Second, "the first flight", func() bool { return p.a.sender.next >= 1000 })
	p.a.SetController(p.now, steady{Rate: 40})
	p.finish(data, time.Hour)
}

func TestOrdinaryLossLeavesMostPacketsInBatches(t *testing.T) {
	p := newPair(t, setup{payload: 100, rtt: time.Millisecond, loss: 0.05})
	single, outage := 0, p.now+time.Second
	p.a.filter = func(h wire.Header, _ []byte) bool {
		if h.IsData() && p.a.withoutGSO {
			single++
		}
		return p.now < outage || p.now > outage+100*time.Millisecond
	}
	if p.finish(p.sendAndClose(20_000*100), time.Minute); single == 0 || single > 4000 {
		t.Errorf("%d of 20,000 packets went withoutGSO", single)
	}
}
