package engine

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

var (
	clientAddr = netip.MustParseAddrPort("198.18.0.1:4000")
	client     = Proposal{ID: 11, ISN: 500, MSS: 1500, BufferBytes: 1456 * 100}
	server     = Proposal{ID: 22, ISN: 900, MSS: 1400, BufferBytes: 1356 * 200}
)

func parseHandshake(t *testing.T, packet []byte) *wire.Handshake {
	t.Helper()
	head, body, _ := wire.Parse(packet)
	h, ok := wire.ParseHandshake(head, body)
	if !ok {
		t.Fatalf("not a handshake: %x", packet)
	}
	return &h
}

// shake runs a client against a CookieCheck, losing the packets whose bit is set in
// lost and delivering the others twice.
func shake(t *testing.T, c, s Proposal, lost uint) (dialled, accepted Session, err error) {
	t.Helper()
	d, check := NewDialer(c, false), CookieCheck{Secret: [16]byte{1}}
	passes := func() bool { lost >>= 1; return lost&1 == 0 }
	lost <<= 1
	for now := time.Hour; now < time.Hour+5*time.Second; now = max(now, d.NextWake()) {
		request := d.Transmit(now)
		if !passes() {
			continue
		}
		h := parseHandshake(t, request)
		reply, admitted := check.Admit(now, clientAddr, h)
		if len(reply) > len(request) {
			t.Fatalf("%d bytes in reply to %d from an unproved address", len(reply), len(request))
		}
		if admitted {
			var ok bool
			if accepted, reply, ok = Accept(s, h, 0); !ok {
				reply = Refusal(h, clientAddr.Addr(), wire.ReasonIncompatible)
			}
		}
		if now += time.Millisecond; passes() {
			d.Receive(now, reply)
			d.Receive(now, reply)
		}
		if dialled, done, err := d.Result(); done {
			return dialled, accepted, err
		}
	}
	t.Fatal("the handshake did not end")
	return
}

func TestHandshakeSurvivesAnyLoss(t *testing.T) {
	for lost := range uint(256) {
		c, s, err := shake(t, client, server, lost)
		c.RTT, s.RTT = 0, 0
		wantC := Session{PeerID: 22, SendISN: 500, ReceiveISN: 500, PayloadBytes: 1356, Window: 100, PeerWindow: 200, Extended: true}
		wantS := Session{PeerID: 11, SendISN: 500, ReceiveISN: 500, PayloadBytes: 1356, Window: 200, PeerWindow: 100, Extended: true}
		if err != nil || c != wantC || s != wantS {
			t.Fatalf("losses %08b: %v\nclient %+v\nserver %+v", lost, err, c, s)
		}
	}
}

func TestBothEndsAgreeOnExtensions(t *testing.T) {
	c, s := client, server
	for _, plain := range []*bool{&c.Plain, &s.Plain} {
		*plain = true
		dialled, accepted, err := shake(t, c, s, 0)
		if err != nil || dialled.Extended || accepted.Extended || !accepted.Unconfirmed {
			t.Errorf("%v\nclient %+v\nserver %+v", err, dialled, accepted)
		}
		*plain = false
	}
}

func TestUnsuitableClientsAreRefused(t *testing.T) {
	messages, tiny := client, client
	messages.Messages, tiny.MSS = true, 100
	for _, c := range []Proposal{messages, tiny} {
		if _, _, err := shake(t, c, server, 0); !errors.Is(err, ErrRefused) {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

func TestCookiesAreBoundToClientSecretAndTime(t *testing.T) {
	check, now := CookieCheck{Secret: [16]byte{1}}, time.Hour+9*time.Second
	open := client.handshake(wire.StepOpen, 0, 1500)
	reply, _ := check.Admit(now, clientAddr, &open)
	confirm := client.handshake(wire.StepConfirm, 0, 1500)
	confirm.Cookie = parseHandshake(t, reply).Cookie
	otherID := confirm
	otherID.ID++

	admits := func(g CookieCheck, at time.Duration, from netip.AddrPort, h wire.Handshake) bool {
		_, admitted := g.Admit(at, from, &h)
		return admitted
	}
	if !admits(check, now+9*time.Second, clientAddr, confirm) {
		t.Error("a cookie died at the turn of a period")
	}
	for name, admitted := range map[string]bool{
		"late":           admits(check, now+CookieLifetime, clientAddr, confirm),
		"another port":   admits(check, now, netip.AddrPortFrom(clientAddr.Addr(), 4001), confirm),
		"another socket": admits(check, now, clientAddr, otherID),
		"another secret": admits(CookieCheck{}, now, clientAddr, confirm),
	} {
		if admitted {
			t.Errorf("%s: admitted", name)
		}
	}
}

func TestRendezvousSurvivesAnyLoss(t *testing.T) {
	for lost := range uint(256) {
		ends := [2]*Dialer{NewDialer(client, true), NewDialer(server, true)}
		pattern := lost
		var send func(now time.Duration, from int, packet []byte)
		send = func(now time.Duration, from int, packet []byte) {
			if packet == nil {
				return
			}
			dropped := pattern&1 != 0
			pattern >>= 1
			if to := ends[1-from]; !dropped {
				to.Receive(now, packet)
				if to.done && parseHandshake(t, packet).Step != wire.StepRendezvousDone {
					send(now, 1-from, to.Response())
				}
			}
		}
		for now := time.Hour; now < time.Hour+5*time.Second; now += 50 * time.Millisecond {
			send(now, 0, ends[0].Transmit(now))
			send(now, 1, ends[1].Transmit(now))
		}
		a, b := ends[0].session, ends[1].session
		if a.PeerID != 22 || b.PeerID != 11 || a.SendISN != 500 || b.ReceiveISN != 500 || a.ReceiveISN != 900 ||
			a.PayloadBytes != 1356 || b.PayloadBytes != 1356 || !a.Extended || !b.Extended {
			t.Fatalf("losses %08b:\n%+v\n%+v", lost, a, b)
		}
	}
}

func TestAListenerWaitsBeforeWritingToAPlainClient(t *testing.T) {
	p := newPair(t, setup{plain: true})
	p.a.holdUntil = p.now + confirmWait
	p.b.filter, p.a.toWrite = dropAll, p.payloadOf(100)
	for range 8 {
		p.a.OnRepeatedHandshake(p.now)
		p.run(handshakeRepeat, nil)
	}
	if p.a.packets != 0 {
		t.Errorf("%d packets were sent to a client that is still shaking hands", p.a.packets)
	}
	p.must(confirmWait, "the greeting", func() bool { return len(p.b.got) == 100 })
}
