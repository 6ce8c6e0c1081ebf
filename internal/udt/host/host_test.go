package host

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"
)

func TestBurstsGrowWithTheActiveSendersOnly(t *testing.T) {
	for _, c := range []struct{ senders, packets, want int }{{1, 100_000, 0}, {40, 1000, 10}, {1000, 1, 0}, {1000, 100, 64}} {
		var all Senders
		for range c.senders {
			all.Count(0, new(Sender), c.packets)
		}
		all.Count(countPeriod, new(Sender), 0)
		if got := all.MinBurstPackets(); got != c.want {
			t.Errorf("%+v: bursts of %d", c, got)
		}
	}
}

func TestSourcesShareTheBufferWhileTheySend(t *testing.T) {
	var s Sources
	addr := netip.MustParseAddr("198.18.0.1")
	for range 100 {
		s.Count(0, netip.AddrPortFrom(addr, 1))
	}
	if got := s.Share(1200); got != 1200 {
		t.Errorf("a lone source gets %d", got)
	}
	s.Count(countPeriod, netip.AddrPortFrom(addr, 2))
	s.Count(countPeriod, netip.AddrPortFrom(addr.Next(), 1))
	if got := s.Share(1200); got != 400 {
		t.Errorf("each of three gets %d", got)
	}
	s.Count(time.Second, netip.AddrPortFrom(addr, 1))
	if got := s.Share(1200); got != 1200 {
		t.Errorf("the one that is left gets %d", got)
	}
}

func TestCreditIsGrantedInOrderAndWithinTheLimit(t *testing.T) {
	const limit = 100
	for seed := range uint64(100) {
		r := rand.New(rand.NewPCG(seed, 1))
		var c Credit
		var queue []int
		holders, held := make([]Holder, 10), make([]int, 10)
		for i := range holders {
			holders[i].Wake = func() {
				if queue[0] != i {
					t.Fatalf("seed %d: %d was woken from the queue %v", seed, i, queue)
				}
				queue = queue[1:]
			}
		}
		for now := time.Hour; now < time.Hour+time.Second; now += 100 * time.Microsecond {
			i := r.IntN(len(holders))
			h, want := &holders[i], 10+5*i
			switch {
			case h.Waiting():
			case held[i] > 0:
				held[i] = 0
				c.Hold(now, h, 0, now, false)
			case c.Acquire(now, h, want, limit):
				held[i] = want
				c.Hold(now, h, want, now, false)
			default:
				queue = append(queue, i)
			}
			sum := 0
			for _, bytes := range held {
				sum += bytes
			}
			if sum > limit || c.ExpiredAt() != 0 {
				t.Fatalf("seed %d: %d bytes are held, and credit expired at %v", seed, sum, c.ExpiredAt())
			}
		}
	}
}

func TestCreditThatExpiresDismissesTheQueue(t *testing.T) {
	var c Credit
	var dead Holder
	woken, waiters := 0, make([]Holder, 1000)
	c.Hold(time.Hour, &dead, 100, time.Hour, false)
	for i := range waiters {
		waiters[i].Wake = func() { woken++ }
		c.Acquire(time.Hour, &waiters[i], 100, 100)
	}
	for periods, want := range []int{0, 0, len(waiters)} {
		c.Hold(time.Hour+time.Duration(periods)*CreditPeriod, &waiters[0], 0, 0, true)
		if woken != want || c.Waiters() != len(waiters)-want {
			t.Fatalf("after %d periods, %d were woken and %d wait", periods, woken, c.Waiters())
		}
	}
	if !c.Acquire(c.ExpiredAt(), &waiters[0], 100, 100) {
		t.Error("the expired credit is still held")
	}
}
