package engine

import (
	"net/netip"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// visit runs a handshake that loses nothing, and counts its round trips.
func visit(t *testing.T, now time.Duration, gate Gate, from netip.AddrPort, pass Pass) (d *Dialer, accepted Session, trips int) {
	t.Helper()
	d = NewDialer(client, false)
	for d.Show(pass); !d.done; trips++ {
		request := d.Transmit(now)
		h := parseHandshake(t, request)
		reply, admitted := gate.Admit(now, from, h)
		if len(reply) > len(request) {
			t.Fatalf("%d bytes in reply to %d from an unproved address", len(reply), len(request))
		}
		if admitted {
			accepted, reply, _ = Accept(server, h, gate.Pass(now, from.Addr()))
		}
		now += time.Millisecond
		d.Receive(now, reply)
	}
	return d, accepted, trips
}

func TestAPassSavesARoundTripForItsAddressOnly(t *testing.T) {
	gate, now := Gate{Secret: [16]byte{1}}, time.Hour+passPeriod-time.Second
	first, _, _ := visit(t, now, gate, clientAddr, Pass{})
	for name, c := range map[string]struct {
		after time.Duration
		gate  Gate
		from  string
		trips int
	}{
		"another port":    {0, gate, "198.18.0.1:4001", 1},
		"the next period": {passPeriod, gate, "198.18.0.1:4000", 1},
		"late":            {PassLifetime, gate, "198.18.0.1:4000", 2},
		"another address": {0, gate, "198.18.0.3:4000", 2},
		"a restart":       {0, Gate{Secret: [16]byte{2}}, "198.18.0.1:4000", 2},
	} {
		d, accepted, trips := visit(t, now+c.after, c.gate, netip.MustParseAddrPort(c.from), first.Pass())
		dialled, _, err := d.Result()
		if passed := c.trips == 1; err != nil || trips != c.trips || accepted.Unproved != passed || dialled.Proves != passed {
			t.Errorf("%s: %v after %d round trips\nclient %+v\nserver %+v", name, err, trips, dialled, accepted)
		}
		if !accepted.Extended || accepted.RTT != time.Millisecond || dialled.RTT != time.Millisecond || d.Pass().Word == 0 {
			t.Errorf("%s: pass %v\nclient %+v\nserver %+v", name, d.Pass(), dialled, accepted)
		}
	}
}

// passed is a pair whose b has let a in on a pass.
func passed(t *testing.T) *pair {
	p := newPair(t, setup{})
	dialled, accepted := p.a.session, p.b.session
	dialled.Proves, accepted.Unproved = true, true
	p.a.Conn, p.b.Conn = New(p.now, p.a.cfg, dialled), New(p.now, p.b.cfg, accepted)
	return p
}

func TestAForgedPassDrawsNoData(t *testing.T) {
	p := passed(t)
	p.a.filter = dropAll
	p.b.filter = func(h wire.Header, body []byte) bool {
		if h.IsData() || piggybacked(h, body) {
			t.Fatal("data went to an address that has not answered")
		}
		return false
	}
	p.b.toWrite = p.payloadOf(100_000)
	if p.must(time.Minute, "the end", p.b.Done); p.b.packets > 30 {
		t.Errorf("one forged packet drew %d", p.b.packets)
	}
}

func TestEitherEndMaySpeakFirstAfterAPass(t *testing.T) {
	p := passed(t)
	p.b.toWrite = p.payloadOf(100)
	p.must(p.rtt+proofDelay, "the server's greeting", func() bool { return len(p.a.got) == 100 })

	p = passed(t)
	start := p.now
	if p.converse(1, always(64), always(100)); p.now-start != p.rtt || p.a.packets != 1 {
		t.Errorf("the answer took %v and %d packets of the client's", p.now-start, p.a.packets)
	}

	p = passed(t)
	p.a.filter, p.b.toWrite = dropKind(wire.KindAck, 2), p.payloadOf(100)
	p.must(time.Second, "the greeting, with the proof lost", func() bool { return len(p.a.got) == 100 })
}

func TestAProofThatIsLostAfterALostResponseIsRepeated(t *testing.T) {
	p := passed(t)
	dialled := p.a.session
	p.a.filter, p.b.filter, p.b.toWrite = dropAll, dropAll, p.payloadOf(100)
	p.must(time.Minute, "the listener stops asking", p.b.recovery.parked)
	p.a.Conn = New(p.now, p.a.cfg, dialled)
	p.a.filter, p.b.filter = dropKind(wire.KindAck, 1), nil
	p.must(10*p.rtt+minTimeout, "the greeting", func() bool { return len(p.a.got) == 100 })
}

func TestASlowListenerThatGivesNoPassGetsNoPiggybackedAcks(t *testing.T) {
	gate, now := Gate{Secret: [16]byte{1}}, time.Hour
	d := NewDialer(client, false)
	reply, _ := gate.Admit(now, clientAddr, parseHandshake(t, d.Transmit(now)))
	d.Receive(now, reply)
	confirm := parseHandshake(t, d.Transmit(now))
	for range confirmTries {
		now = d.NextWake()
		d.Transmit(now)
	}
	_, greeting, _ := Accept(server, confirm, 0)
	d.Receive(now, greeting)
	if s, done, _ := d.Result(); !done || New(now, Config{}, s).acks.piggybackBytes > 0 {
		t.Errorf("done %v with %+v", done, s)
	}
}

func TestAPassKeepsARoundTripLongerThanTheRepeat(t *testing.T) {
	const rtt, start = 2 * handshakeRepeat, time.Hour
	d := NewDialer(client, false)
	d.Show(Pass{Word: 1, RTT: rtt})
	_, greeting, _ := Accept(server, parseHandshake(t, d.Transmit(start)), 2)
	d.Transmit(d.NextWake())
	d.Receive(start+rtt, greeting)
	if s, _, _ := d.Result(); s.RTT != rtt || d.Pass().RTT != rtt {
		t.Errorf("the session has %v and the next pass %v", s.RTT, d.Pass().RTT)
	}
}
