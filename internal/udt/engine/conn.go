package engine

import (
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// Conn is one end of an established connection. It hands each packet to the part
// that it concerns, and has their exported methods as its own. A part knows only
// parts that are listed before it. transmit.go says when packets leave.
type Conn struct {
	path
	receiver
	acks acknowledger // which reads the sender's queue too, for the end of the stream
	sender
	closing
	liveness
}

// New returns the connection that a handshake has established.
func New(now time.Duration, cfg Config, session Session) *Conn {
	if cfg.Controller == nil {
		cfg.Controller = cc.Default()
	}
	if cfg.OverheadBytes == 0 {
		cfg.OverheadBytes = MSSOverhead
	}
	c := &Conn{path: path{cfg: cfg, session: session, origin: now, payloadBytes: session.PayloadBytes}}
	if session.RTT > 0 {
		c.hostRTT.add(session.RTT)
	}
	c.receiver.init(now, &c.path)
	c.acks.init(&c.receiver, &c.sendQueue)
	c.sender.init(now, &c.path, &c.acks)
	c.closing = closing{path: &c.path, s: &c.sender, r: &c.receiver}
	c.liveness.init(now, &c.closing)
	return c
}

// Receive takes a datagram that came from the peer's address with our socket ID.
func (c *Conn) Receive(now time.Duration, in *Input) {
	r, k := &c.receiver, &c.closing
	if !k.listens() {
		return
	}
	h, body, ok := wire.Parse(in.Data)
	switch {
	case !ok:
	case h.IsData():
		ok = r.onData(now, in, h, body)
	case h.Kind() == wire.KindHandshake:
		return // the host's business
	default:
		ok = c.onControl(now, in, h, body)
	}
	if ok {
		c.Heard(now)
	} else {
		c.traffic.Invalid++
	}
}

// onControl reports whether the packet was valid.
func (c *Conn) onControl(now time.Duration, in *Input, h wire.Header, body []byte) bool {
	s, r := &c.sender, &c.receiver
	k, l := &c.closing, &c.liveness
	switch h.Kind() {
	case wire.KindAck:
		return c.onAck(now, in, h, body)
	case wire.KindAck2:
		c.acks.onAck2(now, in.At, h.Info)
	case wire.KindNak:
		return s.onNak(now, in.At, h.Stamp, body)
	case wire.KindShutdown:
		return k.onShutdown(now)
	case wire.KindDrop:
		return r.onDrop(now, in.At, wire.MessageWord(h.Info), body)
	}
	if !c.session.Extended {
		return true // UDT ignores the types it does not know
	}
	switch h.Kind() {
	case wire.KindReset:
		c.Fail(now, ErrReset)
	case wire.KindKeepAlive:
		s.recovery.stuckSince = now // the peer is alive but not reading, which is no stall
	case wire.KindChallenge:
		l.onChallenge(h.Token())
	case wire.KindProbe:
		s.mtu.onProbe(len(body))
	case wire.KindProbeAck:
		return s.mtu.onProbeAck(now, h.Info)
	case wire.KindFragment:
		return r.onFragment(now, in, h, body)
	}
	return true
}

// onAck reports whether the ACK was valid, and any data packet behind it.
func (c *Conn) onAck(now time.Duration, in *Input, h wire.Header, body []byte) bool {
	s, r := &c.sender, &c.receiver
	k, l := &c.closing, &c.liveness
	a, ok := wire.ParseAck(body)
	if !ok || !s.admitAck(h.Info, &a) {
		return false
	}
	if !c.session.Extended {
		s.onPlainAck(now, in.At, &a)
		return true
	}
	wasParked := s.recovery.parked()
	c.acks.onPeerFlags(a.Flags)
	s.credit.onPeerFlags(a.Flags)
	if s.onExtendedAck(now, in.At, h.Stamp, &a) {
		if a.Flags&wire.FlagPing != 0 {
			l.trim(now) // the peer's pings may take the place of our keep-alives
		}
		s.onFlags(a.Flags)
		r.onFlags(in.At, h.Stamp, &a)
		k.onFlags(now, a.Flags)
		if k.phase == phaseOpen && !s.Unacked() {
			s.runController(now) // which is all that a Transmit would do
		}
	}
	s.settleCredit(now)
	if wasParked && !s.recovery.parked() {
		s.recovery.restart(now) // whose timer has not been running
	}
	if a.Flags&wire.FlagPiggybacked == 0 {
		return true
	}
	h, body, ok = wire.Parse(body[wire.AckExtended:])
	return ok && h.IsData() && (!k.listens() || r.onData(now, in, h, body))
}

// The rest deals with an xdpudt peer that has restarted or moved. The host has
// matched a random socket ID by then, and a sequence number has to match too.

// OnStatelessReset takes a stateless reset from the peer's address, with the position of
// the packet that it answers. It reports whether that was believed.
func (c *Conn) OnStatelessReset(now time.Duration, position wire.Seq) bool {
	s, r := &c.sender, &c.receiver
	n := s.number(position)
	ours := n >= int64(s.acked) && n < int64(s.next) || position == c.session.ReceiveISN.Add(r.next)
	if !ours || !c.session.Extended || c.Done() {
		return false
	}
	c.Fail(now, errStatelessReset)
	return true
}

// Plausible reports whether a packet from a new address could be the peer's,
// and so earns that address a challenge.
func (c *Conn) Plausible(h wire.Header, body []byte) bool {
	s, r := &c.sender, &c.receiver
	position, ok := wire.Position(h, body)
	if !ok || !c.session.Extended {
		return false
	}
	if h.IsData() {
		n := r.number(position)
		return n >= int64(r.next) && n < int64(r.granted)
	}
	n := s.number(position)
	return n >= int64(s.acked) && n <= int64(s.next)
}

// Moved reports that packets take a new path. The ping makes the peer ask for
// what the old one lost.
func (c *Conn) Moved(now time.Duration) {
	c.recovery.restart(now)
	c.acks.ping()
}
