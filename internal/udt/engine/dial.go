package engine

import (
	"cmp"
	"fmt"
	"net/netip"
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

const (
	handshakeRepeat = 250 * time.Millisecond
	// confirmTries unanswered confirmations mean that the cookie has expired.
	confirmTries = 4
)

// Proposal is what one end brings to a handshake.
type Proposal struct {
	ID  wire.SocketID
	ISN wire.Seq
	MSS int
	// BufferBytes is the most that the receive buffer may hold.
	BufferBytes int64
	Messages    bool
	PeerIP      netip.Addr
	// Plain withholds xdpudt's extensions.
	Plain bool
}

func (p *Proposal) socketType() wire.SocketType {
	if p.Messages {
		return wire.Messages
	}
	return wire.Stream
}

// window is the receive buffer in packets of a given MSS.
func (p *Proposal) window(mss int) int {
	return int(min(max(p.BufferBytes/int64(mss-MSSOverhead), 2*plainMinWindow), MaxWindow))
}

func (p *Proposal) handshake(step wire.Step, dest wire.SocketID, mss int) wire.Handshake {
	return wire.Handshake{
		Dest: dest, Version: wire.Version, Type: p.socketType(), ISN: p.ISN, MSS: int32(mss),
		Window: int32(p.window(mss)), Step: step, ID: p.ID, PeerIP: p.PeerIP,
	}
}

// suits reports whether we can serve a peer that sent h.
func (p *Proposal) suits(h *wire.Handshake) bool {
	return h.Version == wire.Version && h.Type == p.socketType() && h.MSS >= MinMSS && h.Window >= plainMinWindow
}

// session is what follows from the peer's handshake, and the window in ours.
func (p *Proposal) session(peer *wire.Handshake, window int) Session {
	return Session{
		PeerID: peer.ID, SendISN: p.ISN, ReceiveISN: peer.ISN,
		PayloadBytes: min(p.MSS, int(peer.MSS)) - MSSOverhead,
		Window:       window, PeerWindow: min(int(peer.Window), MaxWindow), Messages: p.Messages,
	}
}

// Dialer is the handshake of a client, or of either end of a rendezvous. The
// host decides when to give up.
type Dialer struct {
	proposal   Proposal
	rendezvous bool
	mine       wire.Handshake // being repeated
	peer       wire.Handshake // in a rendezvous, once heard
	tries      int            // of this step
	sentAt     time.Duration  // of the first try
	nextAt     time.Duration
	rtt        time.Duration
	token      uint32 // from the listener

	done    bool
	session Session
	err     error
}

// NewDialer starts a handshake.
func NewDialer(p Proposal, rendezvous bool) *Dialer {
	d := &Dialer{proposal: p, rendezvous: rendezvous}
	if rendezvous {
		d.setStep(wire.StepRendezvous)
	} else {
		d.setStep(wire.StepOpen)
	}
	return d
}

func (d *Dialer) setStep(step wire.Step) {
	p := &d.proposal
	d.mine = p.handshake(step, d.peer.ID, p.MSS)
	if d.peer.ID != 0 {
		// libudt adopts our MSS in a rendezvous, so it must hear the smaller one.
		d.mine.MSS = min(d.mine.MSS, d.peer.MSS)
	}
	d.mine.Offers = d.rendezvous && !p.Plain
	d.mine.Asks = !d.rendezvous && !p.Plain && step == wire.StepConfirm
	if d.mine.Asks {
		d.mine.Stamp = wire.ToMicros(d.rtt)
	}
	d.tries, d.nextAt = 0, 0
}

// UseAddressToken has a client that has sent nothing yet start with a token. A listener
// that does not take it answers with a cookie, as it would have without.
func (d *Dialer) UseAddressToken(token AddressToken) {
	if token.Word != 0 && !d.proposal.Plain {
		d.mine.Asks = true
		d.mine.Cookie, d.mine.Stamp = token.Word, wire.ToMicros(token.RTT)
	}
}

// AddressToken returns what a client that has connected may use next time.
func (d *Dialer) AddressToken() AddressToken { return AddressToken{d.token, d.rtt} }

// NextWake returns when Transmit next has a packet.
func (d *Dialer) NextWake() time.Duration {
	if d.done {
		return Never
	}
	return d.nextAt
}

// Transmit returns the packet that is due, or nil.
func (d *Dialer) Transmit(now time.Duration) []byte {
	if now < d.NextWake() {
		return nil
	}
	if !d.rendezvous && d.mine.Step == wire.StepConfirm && d.tries >= confirmTries {
		d.setStep(wire.StepOpen)
	}
	if d.tries == 0 {
		d.sentAt = now
	}
	if d.mine.Step == wire.StepOpen && !d.mine.Asks {
		d.mine.Stamp = wire.ToMicros(now)
	}
	d.tries++
	d.nextAt = now + max(handshakeRepeat, 2*d.rtt)
	return d.mine.Marshal()
}

// Result returns the handshake's outcome, once done is true.
func (d *Dialer) Result() (s Session, done bool, err error) { return d.session, d.done, d.err }

// Response returns the packet with which a connected rendezvous end answers
// its peer's repeats. A client has none.
func (d *Dialer) Response() []byte {
	if !d.rendezvous {
		return nil
	}
	done := d.mine
	done.Step = wire.StepRendezvousDone
	return done.Marshal()
}

// Receive takes a datagram from the peer's address.
func (d *Dialer) Receive(now time.Duration, data []byte) {
	head, body, ok := wire.Parse(data)
	if !ok || d.done {
		return
	}
	h, ok := wire.ParseHandshake(head, body)
	switch {
	case ok && d.rendezvous:
		d.onRendezvous(&h)
	case ok && h.Dest == d.proposal.ID:
		d.onListener(now, &h)
	case d.peer.ID != 0 && head.Dest == d.proposal.ID && (head.IsData() || head.Kind() != wire.KindHandshake):
		d.connect(&d.peer) // the peer is connected, so its last handshake was lost
	}
}

func (d *Dialer) onListener(now time.Duration, h *wire.Handshake) {
	switch {
	case h.ISN != d.proposal.ISN:
	case h.Step == wire.StepRefused:
		d.done, d.err = true, cmp.Or(refusals[h.Reason], ErrRefused)
	case h.Step == wire.StepOpen && d.mine.Step == wire.StepOpen:
		if rtt := wire.ToMicros(now).Sub(h.Stamp); h.Stamp != 0 && !d.mine.Asks && rtt >= 0 && rtt <= now-d.sentAt {
			d.sample(rtt)
		} else if d.tries == 1 {
			d.sample(now - d.sentAt)
		}
		d.setStep(wire.StepConfirm)
		d.mine.Cookie = h.Cookie
	case h.Step == wire.StepConfirm && d.proposal.suits(h):
		if d.tries == 1 { // a repeat would make the sample ambiguous
			d.sample(now - d.sentAt)
		} else if d.rtt == 0 && d.mine.Asks {
			d.rtt = min(d.mine.Stamp.Duration(), now-d.sentAt) // as the token had it
		}
		d.connect(h)
		// A listener that gives no tokens has only been slow to answer a cookie.
		d.token, d.session.Proves = h.AddressToken, d.mine.Step == wire.StepOpen && d.session.Extended && h.AddressToken != 0
	}
}

func (d *Dialer) sample(rtt time.Duration) {
	rtt = max(rtt, time.Microsecond)
	if d.rtt == 0 || rtt < d.rtt {
		d.rtt = rtt
	}
}

func (d *Dialer) onRendezvous(h *wire.Handshake) {
	switch {
	case h.Step == wire.StepRendezvousDone: // libudt leaves most of its fields empty
		if d.peer.ID == h.ID {
			d.connect(&d.peer)
		}
	case h.Step != wire.StepRendezvous && h.Step != wire.StepConfirm:
	case !d.proposal.suits(h):
		d.done, d.err = true, fmt.Errorf("%w: the peer wants version %d, socket type %d and MSS %d", ErrIncompatible, h.Version, h.Type, h.MSS)
	case d.mine.Step == wire.StepRendezvous || h.Step == wire.StepRendezvous:
		d.peer = *h
		d.setStep(wire.StepConfirm)
	default:
		d.connect(h)
	}
}

func (d *Dialer) connect(peer *wire.Handshake) {
	d.done = true
	d.session = d.proposal.session(peer, int(d.mine.Window))
	d.session.Extended = peer.Offers && !d.proposal.Plain
	d.session.RTT = d.rtt
}
