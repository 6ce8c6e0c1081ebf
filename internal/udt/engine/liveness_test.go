package engine

import (
	"errors"
	"io"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/host"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// busyWith puts a pair into one of the states in which a fault can find it.
func (p *pair) busyWith(r *rand.Rand) (data []byte) {
	data = p.payloadOf(pick(r, 0, 10, 300_000))
	p.a.SetMaxRate(p.now, pick[float64](r, 0, 20_000))
	p.a.toWrite, p.b.paused = data, r.IntN(2) == 0
	p.run(time.Duration(r.Int64N(int64(p.peerTimeout))), nil)
	return data
}

func (p *pair) wrapUp(data []byte) {
	p.t.Helper()
	p.b.paused, p.a.then = false, func() { p.a.Close(p.now) }
	p.finish(data, time.Hour)
}

func calmPath(r *rand.Rand, s setup) setup {
	return setup{seed: s.seed, rtt: s.rtt, window: 64, peerTimeout: pick(r, time.Second, 10*time.Second, time.Minute)}
}

func TestAnyOutageUnderPeerTimeoutIsSurvived(t *testing.T) {
	eachSeed(t, func(t *testing.T, r *rand.Rand, s setup) {
		p := newPair(t, calmPath(r, s))
		data := p.busyWith(r)
		p.a.filter, p.b.filter = dropAll, pick(r, dropAll, nil)
		if r.IntN(2) == 0 {
			p.a.filter, p.b.filter = p.b.filter, p.a.filter
		}
		p.run(p.peerTimeout-p.rtt, nil)
		p.a.filter, p.b.filter = nil, nil
		p.wrapUp(data)
	})
}

// Both ends stop, as when a virtual machine is suspended, and lose what was on its way.
func TestOurOwnStallIsNotThePeersSilence(t *testing.T) {
	eachSeed(t, func(t *testing.T, r *rand.Rand, s setup) {
		s = calmPath(r, s)
		s.linger = time.Hour
		p := newPair(t, s)
		data := p.busyWith(r)
		p.a.filter, p.b.filter, p.a.then = dropAll, dropAll, func() { p.a.Close(p.now) }
		p.run(p.peerTimeout/4, nil)
		p.now, p.air = p.now+pick(r, 2*p.peerTimeout, 2*time.Hour), nil
		p.run(p.peerTimeout/8, nil)
		p.a.filter, p.b.filter = nil, nil
		p.wrapUp(data)
	})
}

func TestAHostThatRunsSeldomNoticesADeadPeerInTime(t *testing.T) {
	bothDialects(t, func(t *testing.T, plain bool) {
		for _, every := range []time.Duration{time.Millisecond, 30 * time.Millisecond, 110 * time.Millisecond, 160 * time.Millisecond, time.Minute} {
			p := newPair(t, setup{plain: plain, rtt: time.Millisecond, peerTimeout: time.Second})
			p.a.filter, p.a.toWrite = dropAll, []byte("request")
			p.a.serve()
			start, most := p.now, max(p.peerTimeout+3*every+20*time.Millisecond, 11*every)
			for !p.a.Done() && p.now-start <= most {
				p.now += every
				p.a.transmit()
			}
			if took := p.now - start; !errors.Is(p.a.Err(), ErrPeerLost) || took < p.peerTimeout || took > most {
				t.Errorf("running every %v: %v after %v", every, p.a.Err(), took)
			}
		}
	})
}

func TestNoPeerIsLostWhileItsAnswerMayWaitInTheLink(t *testing.T) {
	p := newPair(t, setup{peerTimeout: time.Second})
	p.b.filter, p.a.quota = dropAll, host.Quota{ReadAt: p.now}
	if p.run(5*time.Second, p.a.Done) {
		t.Fatalf("with the link unread: %v", p.a.Err())
	}
	p.a.quota.ReadAt = 0
	p.must(2*unreadRetry, "the failure", p.a.Done)
}

func TestARoundTripLongerThanPeerTimeoutIsAllowedFor(t *testing.T) {
	p := newPair(t, setup{rtt: 14 * time.Second, loss: 0.02})
	p.run(time.Minute, nil)
	p.finish(p.sendAndClose(100_000), time.Hour)
}

func TestTheLargestTimeoutsMeanNever(t *testing.T) {
	for _, timeout := range []time.Duration{Never, Never - 1, Never / 2, Never / 3 * 2} {
		p := newPair(t, setup{peerTimeout: timeout, linger: timeout, window: 16})
		p.run(time.Hour, nil)
		if sent := p.a.packets; sent < 100 || sent > 1000 {
			t.Errorf("%d packets in an idle hour", sent)
		}
		p.a.filter, p.b.filter = dropAll, dropAll
		data := p.sendAndClose(50_000)
		p.run(20*time.Minute, nil)
		p.a.filter, p.b.filter = nil, nil
		p.finish(data, time.Minute)
	}
}

func TestStallsNameTheirCause(t *testing.T) {
	p := newPair(t, setup{})
	p.a.filter, p.a.toWrite = func(h wire.Header, _ []byte) bool { return !h.IsData() }, []byte("too short to blame the MTU")
	p.must(20*time.Second, "the failure", p.a.Done)
	if err := p.a.Err(); !errors.Is(err, ErrDataDropped) || !errors.Is(err, ErrStalled) || errors.Is(err, ErrNarrowPath) {
		t.Errorf("failed with %v", err)
	}
}

func TestOnlyAResetThatQuotesUsIsBelieved(t *testing.T) {
	eachSeed(t, func(t *testing.T, r *rand.Rand, s setup) {
		p := newPair(t, calmPath(r, s))
		p.busyWith(r)
		if p.a.OnStatelessReset(p.now, p.isn.Add(1<<20+r.Uint64N(1<<30))) {
			t.Fatal("a guess ended the connection")
		}
		p.b.filter = dropAll
		p.run(p.rtt, nil)
		var answer wire.Seq
		asked := false
		p.a.filter = func(h wire.Header, body []byte) bool {
			if position, ok := wire.Position(h, body); ok {
				answer, asked = position, true
			}
			return false
		}
		p.must(p.peerTimeout/2, "a question", func() bool { return asked })
		p.a.OnStatelessReset(p.now, answer)
		p.run(0, nil)
		if !errors.Is(p.a.readErr, ErrReset) || !errors.Is(p.a.readErr, ErrPeerLost) {
			t.Fatalf("read %v", p.a.readErr)
		}
	})
}

// Whenever the closer gives up, and whatever was lost by then.
func TestNoEndErrMeansThatThePeerReadsEOF(t *testing.T) {
	eachSeed(t, func(t *testing.T, r *rand.Rand, s setup) {
		s.plain = false
		p := newPair(t, s)
		p.a.toWrite = p.payloadOf(r.IntN(3) * 1000)
		p.must(time.Hour, "delivery", func() bool { return !p.a.Unacked() })
		p.a.Close(p.now)
		p.run(time.Duration(r.IntN(3))*s.rtt*3/4, nil)
		p.a.Abort(p.now)
		p.must(time.Hour, "an end", func() bool { return p.a.Done() && p.b.readErr != nil })
		if p.a.EndErr() == nil && !errors.Is(p.b.readErr, io.EOF) {
			t.Fatalf("the closer saw no error, and its peer %v", p.b.readErr)
		}
	})
}

// A receiver learns of a restart, and opens a NAT's new mapping, only by asking.
func TestASilenceAfterDataIsAskedAboutSoon(t *testing.T) {
	p := newPair(t, setup{})
	p.a.toWrite = p.payloadOf(100_000)
	p.run(200*time.Millisecond, nil)
	p.a.filter = dropAll
	p.run(100*time.Millisecond, nil)
	before := p.b.packets
	p.must(time.Second, "a question", func() bool { return p.b.packets > before })
	p.a.filter = nil
	p.run(10*time.Second, nil)
	before = p.a.packets + p.b.packets
	if p.run(40*time.Second, nil); p.a.packets+p.b.packets-before > 44 {
		t.Errorf("%d packets in 40 idle seconds", p.a.packets+p.b.packets-before)
	}
}

// An outage goes on for nearly PeerTimeout of the time in which we run, with a long pause anywhere in it.
func TestAPauseTakesNothingFromPeerTimeout(t *testing.T) {
	eachSeed(t, func(t *testing.T, r *rand.Rand, s setup) {
		p := newPair(t, calmPath(r, s))
		data := p.busyWith(r)
		p.a.filter, p.b.filter = dropAll, dropAll
		outage := p.peerTimeout - p.rtt
		before := time.Duration(r.Int64N(int64(outage)))
		p.run(before, nil)
		p.now, p.air = p.now+pick(r, p.peerTimeout/2, time.Hour), nil
		p.run(outage-before, nil)
		p.a.filter, p.b.filter = nil, nil
		p.wrapUp(data)
	})
}

// A process whose loop gets no CPU sends plain keep-alives from a timer.
func TestAPeerThatIsAliveButNotReadingIsNeitherLostNorStalled(t *testing.T) {
	p := newPair(t, setup{peerTimeout: time.Second})
	p.b.cfg.PeerTimeout = 0
	p.a.filter, p.b.filter = dropAll, dropAll
	data := p.sendAndClose(100_000)
	keepAlive := wire.AppendPad(wire.Header{Lead: uint32(wire.KindKeepAlive)}.Append(nil))
	for range 200 {
		p.deliver(p.a, keepAlive, 0)
		p.run(p.peerTimeout/10, nil)
	}
	p.a.filter, p.b.filter = nil, nil
	p.finish(data, time.Minute)
}

func TestOnlyARealTimeoutIsCounted(t *testing.T) {
	for outage, counts := range map[time.Duration]bool{50 * time.Millisecond: false, time.Second: true} {
		p := newPair(t, setup{rtt: 100 * time.Microsecond})
		p.b.filter = dropAll
		data := p.sendAndClose(1000)
		p.run(outage, nil)
		p.b.filter = nil
		p.finish(data, time.Minute)
		if got := p.a.traffic.Timeouts; got > 0 != counts {
			t.Errorf("%d timeouts when the ACKs were %v late", got, outage)
		}
	}
}
