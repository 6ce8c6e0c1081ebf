package loop

import (
	"slices"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

type readerFunc func(*Relay) bool

func (f readerFunc) Resume(r *Relay) bool { return f(r) }

func TestARelayWakesEveryReaderInOrder(t *testing.T) {
	for _, late := range []bool{false, true} {
		l := &Loop{relay: Relay{done: make(chan struct{}, 1)}}
		var woken []int
		for i := range 9 {
			l.readers = append(l.readers, readerFunc(func(r *Relay) bool {
				if gone := i%3 == 1; gone {
					return false
				}
				if (r == nil) != late {
					t.Errorf("late %v: reader %d is to pass on %p", late, i, r)
				}
				if woken = append(woken, i); r != nil {
					go r.Pass()
				}
				return true
			}))
		}
		if !l.prepareRelay() {
			t.Fatal("no relay")
		}
		if l.relay.until.Store(int64(mono.Now() + time.Hour)); late {
			l.relay.until.Store(1)
		}
		if l.relay.run(); !slices.Equal(woken, []int{0, 2, 3, 5, 6, 8}) || l.relay.running() {
			t.Errorf("late %v: woke %v", late, woken)
		}
	}
}

func TestLingeringInVainBecomesRare(t *testing.T) {
	var g lingering
	tries := func(waits int, pays bool) (n int) {
		for range waits {
			if g.begin(time.Hour); g.goesOn(time.Hour) {
				if n++; pays {
					g.paid()
				}
				g.goesOn(time.Hour + lingerTime)
			}
		}
		return n
	}
	if n := tries(10_000, false); n > 100 {
		t.Errorf("it lingered in vain before %d of 10,000 waits", n)
	}
	if n := tries(10_000, true); n < 9800 {
		t.Errorf("where it paid, it lingered before only %d of 10,000 waits", n)
	}
}

// The packets of a slow stream come often enough to keep a loop polling for good.
func TestOnlyAWriteStartsLingering(t *testing.T) {
	l := &Loop{options: Options{Spin: true}} // which needs no poller
	for _, written := range []bool{false, true} {
		l.written.Store(written)
		if l.preparePause(0, 0, relayPause); (l.lingering.until != 0) != written {
			t.Errorf("written %v: %+v", written, l.lingering)
		}
	}
}
