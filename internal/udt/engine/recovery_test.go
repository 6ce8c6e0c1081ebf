package engine

import (
	"bytes"
	"fmt"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

func TestLossAcrossTheSequenceWrap(t *testing.T) {
	bothDialects(t, func(t *testing.T, plain bool) {
		p := newPair(t, setup{plain: plain, isn: wire.MaxSeq - 10})
		p.a.filter = p.dropData(8, 9, 10, 11, 12, 30)
		p.finish(p.sendAndClose(100*1456), time.Second)
		if got := p.a.traffic.PacketsResent; got != 6 {
			t.Errorf("resent %d packets for 6 losses", got)
		}
	})
}

// Sending 2^31 packets would take minutes, so the counters are moved instead.
func TestLossAfterBillionsOfCleanPackets(t *testing.T) {
	const clean = 1<<32 - 20
	p := newPair(t, setup{})
	s, r := &p.a.sender, &p.b.receiver
	s.acked, s.reached, s.next, s.peerLimit = clean, clean, clean, clean+s.peerLimit
	r.next, r.reached, r.granted, p.b.window.advertised = clean, clean, clean+r.granted, clean+r.granted
	r.buf.StartAt(clean)
	p.a.filter = p.dropData(clean+19, clean+21)
	p.finish(p.sendAndClose(100*1456), time.Second)
	if got := p.a.traffic.PacketsResent; got != 2 {
		t.Errorf("resent %d packets for 2 losses", got)
	}
}

func TestRetransmissionsTakeFewRoundTrips(t *testing.T) {
	const rtt = 100 * time.Millisecond
	cases := []struct {
		name  string
		data  []uint64
		naks  int
		trips float64
	}{
		{"one packet", []uint64{10}, 0, 2},
		{"its NAK", []uint64{10}, 1, 4.5},
		{"its retransmission", []uint64{10, 10}, 0, 5.5},
		{"the tail", []uint64{45, 46, 47, 48, 49}, 0, 5},
		{"the tail and its retransmission", []uint64{49, 49}, 0, 9},
	}
	for _, tc := range cases {
		t.Run(tc.name, func(t *testing.T) {
			bothDialects(t, func(t *testing.T, plain bool) {
				p := newPair(t, setup{plain: plain, rtt: rtt})
				p.a.filter, p.b.filter = p.dropData(tc.data...), dropKind(wire.KindNak, tc.naks)
				// Traffic the other way must not hold off the timer.
				p.b.toWrite = p.payloadOf(20 << 20)
				p.a.toWrite = p.payloadOf(50 * 1456)
				want := bytes.Clone(p.a.toWrite)
				p.must(time.Duration(tc.trips*float64(rtt)), "the retransmission", func() bool { return len(p.b.got) == len(want) })
				if !bytes.Equal(p.b.got, want) {
					t.Error("the bytes differ")
				}
			})
		})
	}
}

func TestReorderingIsLearnedAndNotResent(t *testing.T) {
	for _, share := range []float64{0.01, 0.25} {
		t.Run(fmt.Sprint(share), func(t *testing.T) {
			p := newPair(t, setup{jitter: share})
			start := p.now
			p.finish(p.sendAndClose(10000*1456), time.Minute)
			if got := p.a.traffic.PacketsResent; got > 50 {
				t.Errorf("resent %d of 10000 packets, none of which was lost", got)
			}
			if took := p.now - start; took > 1200*time.Millisecond {
				t.Errorf("one second of data took %v", took)
			}
		})
	}
}

func TestOnlyLostPacketsAreResent(t *testing.T) {
	p := newPair(t, setup{loss: 0.02, rtt: 100 * time.Millisecond})
	p.finish(p.sendAndClose(10000*1456), time.Minute)
	if got := p.b.traffic.Duplicates; got != 0 {
		t.Errorf("%d needless retransmissions", got)
	}
	if a, b := p.a.traffic, p.b.traffic; a.PacketsResent != a.PacketsLost || a.PacketsSent-a.PacketsResent != b.PacketsReceived {
		t.Errorf("the counts disagree:\n%+v\n%+v", a, b)
	}
}

func TestAFullLinkIsBackPressure(t *testing.T) {
	bothDialects(t, func(t *testing.T, plain bool) {
		p := newPair(t, setup{plain: plain})
		p.a.refuse = func() bool { return p.rand.IntN(2) == 0 }
		p.finish(p.sendAndClose(1<<20), time.Minute)
		if got := p.a.traffic.PacketsResent; got != 0 {
			t.Errorf("resent %d packets on a lossless path", got)
		}
	})
}

func TestProbePairsLeaveTogether(t *testing.T) {
	p := newPair(t, setup{isn: 7, controller: func() cc.Controller { return steady{Rate: 100} }})
	stamps := map[wire.Seq]wire.Micros{}
	p.a.filter = func(h wire.Header, _ []byte) bool {
		if h.IsData() {
			stamps[wire.Seq(h.Lead)] = h.Stamp
		}
		return true
	}
	p.finish(p.sendAndClose(80*1456), time.Minute)
	for seq := wire.Seq(16); seq < 86; seq++ {
		if together := stamps[seq] == stamps[seq+1]; together != (seq%16 == 0) {
			t.Errorf("packets %d and %d left together: %v", seq, seq+1, together)
		}
	}
}

func TestTimestampWrapLeavesRTTAlone(t *testing.T) {
	p := newPair(t, setup{})
	p.run((1<<32)*time.Microsecond-500*time.Millisecond, nil)
	p.finish(p.sendAndClose(10000*1456), 2*time.Second)
	if st := p.a.Stats(p.now); (st.RTT-p.rtt).Abs() > 10*time.Microsecond || st.Timeouts != 0 {
		t.Errorf("RTT %v and %d timeouts, want %v and none", st.RTT, st.Timeouts, p.rtt)
	}
}

func narrowTo(mtu int) func(wire.Header, []byte) bool {
	return func(_ wire.Header, body []byte) bool { return len(body)+MSSOverhead <= mtu }
}

func TestANarrowPathIsFound(t *testing.T) {
	for _, tc := range []struct{ payload, path, want int }{
		{1456, 1400, 1400}, {1456, 1499, 1492}, {8956, 1500, 1500}, {1456, 600, 576},
	} {
		t.Run(fmt.Sprint(tc), func(t *testing.T) {
			p := newPair(t, setup{payload: tc.payload, loss: 0.01})
			data := p.sendAndClose(8 << 20)
			p.must(time.Second, "a start", func() bool { return len(p.b.got) > 0 })
			p.a.filter = narrowTo(tc.path)
			p.finish(data, 10*time.Second)
			if got := p.a.Stats(p.now).PacketBytes; got != tc.want {
				t.Errorf("settled on %d bytes, want %d", got, tc.want)
			}
		})
	}
}

func TestPacketsGrowAgainWhenThePathWidens(t *testing.T) {
	p := newPair(t, setup{})
	p.a.filter, p.a.toWrite = narrowTo(1300), p.payloadOf(50_000)
	p.must(5*time.Second, "the transfer", func() bool { return len(p.b.got) == 50_000 })
	p.a.filter = nil
	p.must(time.Minute, "growth", func() bool { return p.a.Stats(p.now).PacketBytes == 1500 })
}

// The path takes only the first packets of each burst, as a short queue does.
func TestGuessedRetransmissionsGetThroughAShortQueue(t *testing.T) {
	p := newPair(t, setup{plain: true, loss: 0.02, controller: func() cc.Controller { return steady{Unacked: 300} }})
	var burstAt time.Duration
	queued := 0
	p.a.filter = func(h wire.Header, _ []byte) bool {
		if p.now-burstAt > time.Millisecond {
			burstAt, queued = p.now, 0
		}
		queued++
		return queued <= 40 || !h.IsData()
	}
	p.finish(p.sendAndClose(2<<20), time.Minute)
}

func TestAPlainPeerIsPromptedAtTheStart(t *testing.T) {
	p := newPair(t, setup{plain: true, controller: func() cc.Controller { return steady{Unacked: 16} }})
	p.b.hostRTT, p.b.filter = rttFilter{}, dropKind(wire.KindAck, 1)
	lastBytes := 0
	p.a.filter = func(h wire.Header, body []byte) bool {
		if h.IsData() {
			lastBytes = len(body)
		}
		return true
	}
	p.a.toWrite = p.payloadOf(1 << 20)
	if p.run(p.rtt/2, nil); lastBytes >= p.payload {
		t.Error("a burst that fills the window ends in a full packet")
	}
	p.must(p.rtt+2*cc.SYN, "a repeat of the first ACK", func() bool { return p.a.traffic.BytesAcked > 0 })
}

func TestAPlainPeerGetsAnAckBeforeItsFirstNak(t *testing.T) {
	p := newPair(t, setup{plain: true})
	var kinds []wire.Kind
	p.a.filter = p.dropData(3)
	p.b.filter = func(h wire.Header, _ []byte) bool { kinds = append(kinds, h.Kind()); return true }
	p.finish(p.sendAndClose(50_000), time.Second)
	if kinds[0] != wire.KindAck || kinds[1] != wire.KindNak {
		t.Errorf("sent %x", kinds)
	}
}

// policer passes what a token bucket allows, of which others take a random part.
func (p *pair) policer(bytesPerSecond, bucketBytes, othersShare float64) func(wire.Header, []byte) bool {
	tokens, at := bucketBytes, p.now
	return func(_ wire.Header, body []byte) bool {
		ours := 1 - othersShare*p.rand.Float64()
		tokens, at = min(tokens+ours*bytesPerSecond*(p.now-at).Seconds(), bucketBytes), p.now
		size := float64(len(body) + MSSOverhead)
		if size > tokens {
			return false
		}
		tokens -= size
		return true
	}
}

func TestPolicersAndHeavyLossLeaveTheMTUAlone(t *testing.T) {
	for seed := range uint64(40) {
		p := newPair(t, setup{seed: seed, rtt: time.Millisecond << (seed % 7), controller: func() cc.Controller { return steady{Rate: 2000, Window: 50} }})
		if seed%2 == 0 {
			p.a.filter = p.policer(100e3+400e3*p.rand.Float64(), 3000+60e3*p.rand.Float64(), p.rand.Float64())
		} else {
			p.loss = 0.1 + 0.3*p.rand.Float64()
		}
		data := p.sendAndClose(500_000)
		p.must(time.Minute, "the transfer", func() bool {
			if got := p.a.packetBytes(); got != 1500 {
				t.Fatalf("seed %d: packets shrank to %d bytes", seed, got)
			}
			return len(p.b.got) == len(data)
		})
	}
}

func TestANarrowPathIsFoundBehindAPolicer(t *testing.T) {
	p := newPair(t, setup{controller: func() cc.Controller { return steady{Rate: 300, Window: 20} }})
	police, narrow := p.policer(1e6, 4000, 0), narrowTo(1400)
	p.a.filter = func(h wire.Header, body []byte) bool { return police(h, body) && narrow(h, body) }
	p.finish(p.sendAndClose(200_000), 10*time.Second)
	if got := p.a.packetBytes(); got != 1400 {
		t.Errorf("settled on %d bytes, want 1400", got)
	}
}

func TestTheSendQueueFollowsTheRate(t *testing.T) {
	for _, packetsPerSecond := range []float64{10, 100, 1000} {
		p := newPair(t, setup{controller: func() cc.Controller { return steady{Rate: packetsPerSecond} }})
		p.a.toWrite = p.payloadOf(4 << 20)
		p.run(2*time.Second, func() bool {
			if ahead := float64(p.a.unsentBytes()) / 1456 / packetsPerSecond; ahead > 0.4 {
				t.Fatalf("at %g packets a second the writer is %.2f s ahead", packetsPerSecond, ahead)
			}
			return false
		})
		if sent := float64(p.a.traffic.BytesSent) / 1456; sent < 1.95*packetsPerSecond {
			t.Errorf("sent %.0f packets in 2 s at %g a second", sent, packetsPerSecond)
		}
	}
}

func TestTheSendQueueGrowsForAWriterThatWakesLate(t *testing.T) {
	const packetsPerSecond, payload = 20_000, 1456
	const lateness, length = 20 * time.Millisecond, time.Second
	p := newPair(t, setup{rtt: time.Millisecond, controller: func() cc.Controller { return steady{Rate: packetsPerSecond} }})
	block := make([]byte, maxBacklogBytes)
	for end := p.now + length; p.now < end; p.b.got = nil {
		if _, err := p.a.Write(block); err != nil {
			t.Fatal(err)
		}
		p.must(time.Second, "the writer's wake-up", p.a.Writable)
		p.run(lateness, nil)
	}
	if share := float64(p.a.traffic.BytesSent) / payload / packetsPerSecond / length.Seconds(); share < 0.7 {
		t.Errorf("the sender kept %.2f of its rate", share)
	}
}

// While only retransmissions are sent, the peer never hears of a lost tail.
func TestALostTailIsNotInFlightBehindRetransmissions(t *testing.T) {
	p := newPair(t, setup{rtt: 100 * time.Millisecond, controller: func() cc.Controller { return steady{Rate: 100} }})
	drop := p.dropData(0, 1, 2, 3, 4, 5, 7, 8, 9, 10, 11, 12, 13, 14, 15)
	p.a.filter = func(h wire.Header, body []byte) bool { return h.IsData() && drop(h, body) }
	p.a.toWrite = p.payloadOf(16 * 1456)
	p.must(time.Second, "the retransmissions", func() bool { return p.a.acked >= 7 })
	if got := p.a.inFlight(); got > 0 {
		t.Errorf("%v packets count as in flight, though later ones have arrived", got)
	}
}

func TestAnOutageCostsLittleMoreThanItsLength(t *testing.T) {
	for length := 300 * time.Millisecond; length < 3*time.Second; length += 170 * time.Millisecond {
		p := newPair(t, setup{controller: func() cc.Controller { return steady{Rate: 1000, Window: 50} }})
		p.a.toWrite = p.payloadOf(1 << 20)
		p.must(time.Second, "a start", func() bool { return p.a.acked > 100 })
		p.a.filter = dropAll
		p.run(length, func() bool { return false })
		p.a.filter = nil
		acked := p.a.acked
		p.must(length/4+3*p.rtt, "progress", func() bool { return p.a.acked > acked })
	}
}

func TestNaksAreNotRepeatedFastIntoSilence(t *testing.T) {
	p := newPair(t, setup{rtt: time.Millisecond})
	naks := 0
	p.a.filter, p.a.toWrite = p.dropData(50), p.payloadOf(1<<20)
	p.b.filter = func(h wire.Header, _ []byte) bool {
		if !h.IsData() && h.Kind() == wire.KindNak {
			naks++
			p.a.filter = dropAll
		}
		return true
	}
	p.run(200*time.Millisecond, func() bool { return false })
	if naks < 2 || naks > 5 {
		t.Errorf("%d NAKs in 200 ms, want 2 to 5", naks)
	}
}
