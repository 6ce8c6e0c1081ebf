package engine

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

func TestCloseDeliversToASlowReader(t *testing.T) {
	for _, size := range []int{0, 1, 1455, 1456, 1457, 45 * 1456, 45*1456 + 1, 1 << 20} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			bothDialects(t, func(t *testing.T, plain bool) {
				p := newPair(t, setup{plain: plain})
				p.b.paused = true
				data := p.sendAndClose(size)
				p.must(time.Second, "the sender's end", p.a.Done)
				p.run(time.Minute, nil)
				p.b.paused = false
				p.finish(data, time.Second)
			})
		})
	}
}

func TestEveryPacketOfACloseMayBeLost(t *testing.T) {
	for nth := range 16 {
		t.Run(fmt.Sprint(nth), func(t *testing.T) {
			p := newPair(t, setup{})
			seen := 0
			p.a.filter = func(wire.Header, []byte) bool { seen++; return seen <= nth || seen > nth+3 }
			p.b.filter = p.a.filter
			p.finish(p.sendAndClose(3000), 5*time.Second)
		})
	}
}

func TestHalfClose(t *testing.T) {
	p := newPair(t, setup{loss: 0.1})
	question := p.payloadOf(30_000)
	p.a.toWrite, p.a.then = question, func() { _ = p.a.CloseWrite() }
	p.must(5*time.Second, "EOF", func() bool { return p.b.readErr != nil })
	if !errors.Is(p.b.readErr, io.EOF) || !bytes.Equal(p.b.got, question) {
		t.Fatalf("read %d bytes, then %v", len(p.b.got), p.b.readErr)
	}
	if _, err := p.a.Write([]byte{1}); !errors.Is(err, ErrWriteClosed) {
		t.Errorf("Write after CloseWrite: %v", err)
	}
	p.run(time.Minute, nil)
	p.a, p.b = p.b, p.a
	p.finish(p.sendAndClose(50_000), 5*time.Second)

	plain := newPair(t, setup{plain: true})
	if err := plain.a.CloseWrite(); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("CloseWrite to a plain peer: %v", err)
	}
}

func TestWritingToAClosedPeerFails(t *testing.T) {
	bothDialects(t, func(t *testing.T, plain bool) {
		p := newPair(t, setup{plain: plain})
		p.b.Close(p.now)
		p.a.toWrite = p.payloadOf(10 << 20)
		p.must(time.Second, "an error", func() bool { return p.a.writeErr != nil && p.a.Done() })
		if !errors.Is(p.a.writeErr, ErrPeerClosed) || !errors.Is(p.a.DeliveryErr(), ErrPeerClosed) {
			t.Errorf("write: %v; delivery: %v", p.a.writeErr, p.a.DeliveryErr())
		}
	})
}

func TestAbortIsNotEOF(t *testing.T) {
	for plain, want := range map[bool]error{false: ErrReset, true: ErrPeerLost} {
		p := newPair(t, setup{plain: plain})
		p.a.toWrite = p.payloadOf(5000)
		p.run(time.Second, nil)
		p.a.Abort(p.now)
		p.must(13*time.Second, "an error", func() bool { return p.b.readErr != nil })
		if !errors.Is(p.b.readErr, want) || len(p.b.got) != 5000 {
			t.Errorf("plain %v: read %d bytes, then %v", plain, len(p.b.got), p.b.readErr)
		}
	}
}

func TestADeadPeerIsNoticedInTime(t *testing.T) {
	states := map[string]func(*pair){
		"idle":    func(*pair) {},
		"writing": func(p *pair) { p.a.toWrite = p.payloadOf(20 << 20) },
		"closing": func(p *pair) { p.sendAndClose(5000) },
		"after an inflated RTT": func(p *pair) {
			p.a.hostRTT = rttFilter{smoothed: maxRTT, variance: maxRTT}
			p.a.toWrite = p.payloadOf(5000)
		},
	}
	for name, enter := range states {
		t.Run(name, func(t *testing.T) {
			bothDialects(t, func(t *testing.T, plain bool) {
				p := newPair(t, setup{plain: plain})
				p.b.filter = dropAll
				enter(p)
				// The timeout, and a round trip that counts for two timeouts at most.
				limit := 10*time.Second + min(2*p.a.hostRTT.bound(), 20*time.Second)
				if name == "idle" {
					limit += p.a.keepAliveInterval() + idleGrid // until the first question
				}
				p.must(limit, "the failure", p.a.Done)
				if !errors.Is(p.a.Err(), ErrPeerLost) || errors.Is(p.a.readErr, io.EOF) {
					t.Errorf("failed with %v, read %v", p.a.Err(), p.a.readErr)
				}
			})
		})
	}
}

func TestIdleConnectionsStayUpCheaply(t *testing.T) {
	p := newPair(t, setup{})
	p.a.toWrite = p.payloadOf(4 << 20)
	p.run(10*time.Second, nil)
	p.checkFreed()
	before := p.a.packets + p.b.packets
	p.run(400*time.Second, nil)
	if sent := p.a.packets + p.b.packets - before; sent > 400 || p.a.Err() != nil || p.b.Err() != nil {
		t.Errorf("%d packets in 400 idle seconds; errors %v, %v", sent, p.a.Err(), p.b.Err())
	}
	p.loss = 0.2
	if p.run(time.Hour, func() bool { return p.a.Done() || p.b.Done() }) {
		t.Errorf("an idle connection died of 20%% loss: %v, %v", p.a.Err(), p.b.Err())
	}
}

func TestAFullWindowReopens(t *testing.T) {
	bothDialects(t, func(t *testing.T, plain bool) {
		p := newPair(t, setup{plain: plain, window: 100})
		p.b.paused = true
		data := p.sendAndClose(1 << 20)
		p.run(time.Minute, nil)
		if st := p.a.Stats(p.now); p.a.Err() != nil || st.Limited[LimitPeerWindow] < 59*time.Second {
			t.Fatalf("error %v, limits %v", p.a.Err(), st.Limited)
		}
		if !plain && p.a.traffic.PacketsResent+p.b.traffic.BufferDrops > 0 {
			t.Error("packets were sent into a full buffer")
		}
		p.b.paused, p.b.filter = false, dropKind(wire.KindAck, 1)
		p.finish(data, 2*time.Second)
	})
}

func TestLingerEndsAWaitForAPeerThatNeverReads(t *testing.T) {
	p := newPair(t, setup{window: 16, linger: time.Minute})
	p.b.paused = true
	p.sendAndClose(50_000)
	p.must(61*time.Second, "giving up", p.a.Done)
	if err := p.a.DeliveryErr(); !errors.Is(err, ErrStalled) || !errors.Is(err, ErrLingerExpired) {
		t.Errorf("delivery: %v", err)
	}
	p.b.paused = false
	p.must(time.Second, "the reset", func() bool { return errors.Is(p.b.readErr, ErrReset) })
}

func TestABlackHoleToAPlainPeerIsReported(t *testing.T) {
	p := newPair(t, setup{plain: true})
	p.a.filter, p.a.toWrite = narrowTo(1400), p.payloadOf(100_000)
	p.must(20*time.Second, "the failure", p.a.Done)
	if err := p.a.Err(); !errors.Is(err, ErrStalled) || !errors.Is(err, ErrNarrowPath) || !strings.Contains(err.Error(), "MTU") {
		t.Errorf("failed with %v", err)
	}
}

func TestLingerDoesNotCountTheWaitForOurOwnRateCap(t *testing.T) {
	bothDialects(t, func(t *testing.T, plain bool) {
		p := newPair(t, setup{plain: plain, linger: time.Second})
		p.a.SetMaxRate(p.now, 1000)
		p.finish(p.sendAndClose(20_000), time.Minute)
	})
}
