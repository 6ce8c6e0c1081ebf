package engine

import (
	"net/netip"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// visit runs a handshake that loses nothing, and counts its round trips.
func visit(t *testing.T, now time.Duration, check CookieCheck, from netip.AddrPort, token AddressToken) (d *Dialer, accepted Session, trips int) {
	t.Helper()
	d = NewDialer(client, false)
	for d.UseAddressToken(token); !d.done; trips++ {
		request := d.Transmit(now)
		h := parseHandshake(t, request)
		reply, admitted := check.Admit(now, from, h)
		if len(reply) > len(request) {
			t.Fatalf("%d bytes in reply to %d from an unproved address", len(reply), len(request))
		}
		if admitted {
			accepted, reply, _ = Accept(server, h, check.AddressToken(now, from.Addr()))
		}
		now += time.Millisecond
		d.Receive(now, reply)
	}
	return d, accepted, trips
}

func TestATokenSavesARoundTripForItsAddressOnly(t *testing.T) {
	check, now := CookieCheck{Secret: [16]byte{1}}, time.Hour+tokenPeriod-time.Second
	first, _, _ := visit(t, now, check, clientAddr, AddressToken{})
	for name, c := range map[string]struct {
		after time.Duration
		check CookieCheck
		from  string
		trips int
	}{
		"another port":    {0, check, "198.18.0.1:4001", 1},
		"the next period": {tokenPeriod, check, "198.18.0.1:4000", 1},
		"late":            {AddressTokenLifetime, check, "198.18.0.1:4000", 2},
		"another address": {0, check, "198.18.0.3:4000", 2},
		"a restart":       {0, CookieCheck{Secret: [16]byte{2}}, "198.18.0.1:4000", 2},
	} {
		d, accepted, trips := visit(t, now+c.after, c.check, netip.MustParseAddrPort(c.from), first.AddressToken())
		dialled, _, err := d.Result()
		if passed := c.trips == 1; err != nil || trips != c.trips || accepted.Unproved != passed || dialled.Proves != passed {
			t.Errorf("%s: %v after %d round trips\nclient %+v\nserver %+v", name, err, trips, dialled, accepted)
		}
		if !accepted.Extended || accepted.RTT != time.Millisecond || dialled.RTT != time.Millisecond || d.AddressToken().Word == 0 {
			t.Errorf("%s: token %v\nclient %+v\nserver %+v", name, d.AddressToken(), dialled, accepted)
		}
	}
}

// withToken returns a pair whose b has let a in on a token.
func withToken(t *testing.T) *pair {
	p := newPair(t, setup{})
	dialled, accepted := p.a.session, p.b.session
	dialled.Proves, accepted.Unproved = true, true
	p.a.Conn, p.b.Conn = New(p.now, p.a.cfg, dialled), New(p.now, p.b.cfg, accepted)
	return p
}

func TestAForgedTokenDrawsNoData(t *testing.T) {
	p := withToken(t)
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

func TestEitherEndMaySpeakFirstAfterAToken(t *testing.T) {
	p := withToken(t)
	p.b.toWrite = p.payloadOf(100)
	p.must(p.rtt+proofDelay, "the server's greeting", func() bool { return len(p.a.got) == 100 })

	p = withToken(t)
	start := p.now
	if p.converse(1, always(64), always(100)); p.now-start != p.rtt || p.a.packets != 1 {
		t.Errorf("the answer took %v and %d packets of the client's", p.now-start, p.a.packets)
	}

	p = withToken(t)
	p.a.filter, p.b.toWrite = dropKind(wire.KindAck, 2), p.payloadOf(100)
	p.must(time.Second, "the greeting, with the proof lost", func() bool { return len(p.a.got) == 100 })
}

func TestAProofThatIsLostAfterALostResponseIsRepeated(t *testing.T) {
	p := withToken(t)
	dialled := p.a.session
	p.a.filter, p.b.filter, p.b.toWrite = dropAll, dropAll, p.payloadOf(100)
	p.must(time.Minute, "the listener stops asking", p.b.recovery.parked)
	p.a.Conn = New(p.now, p.a.cfg, dialled)
	p.a.filter, p.b.filter = dropKind(wire.KindAck, 1), nil
	p.must(10*p.rtt+minTimeout, "the greeting", func() bool { return len(p.a.got) == 100 })
}

func TestASlowListenerThatGivesNoTokenGetsNoPiggybackedAcks(t *testing.T) {
	check, now := CookieCheck{Secret: [16]byte{1}}, time.Hour
	d := NewDialer(client, false)
	reply, _ := check.Admit(now, clientAddr, parseHandshake(t, d.Transmit(now)))
	d.Receive(now, reply)
	confirm := parseHandshake(t, d.Transmit(now))
	for range confirmTries {
		now = d.NextWake()
		d.Transmit(now)
	}
	_, response, _ := Accept(server, confirm, 0)
	d.Receive(now, response)
	if s, done, _ := d.Result(); !done || New(now, Config{}, s).acks.piggybackBytes > 0 {
		t.Errorf("done %v with %+v", done, s)
	}
}

func TestATokenKeepsARoundTripLongerThanTheRepeat(t *testing.T) {
	const rtt, start = 2 * handshakeRepeat, time.Hour
	d := NewDialer(client, false)
	d.UseAddressToken(AddressToken{Word: 1, RTT: rtt})
	_, response, _ := Accept(server, parseHandshake(t, d.Transmit(start)), 2)
	d.Transmit(d.NextWake())
	d.Receive(start+rtt, response)
	if s, _, _ := d.Result(); s.RTT != rtt || d.AddressToken().RTT != rtt {
		t.Errorf("the session has %v and the next token %v", s.RTT, d.AddressToken().RTT)
	}
}
