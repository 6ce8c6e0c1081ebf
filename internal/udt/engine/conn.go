package engine

import (
	"cmp"
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/buffer"
	"github.com/xdpudt/xdpudt/internal/udt/host"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

// maxControlBytes keeps a control packet's body within the smallest MSS.
const maxControlBytes = 512

// Conn is one end of an established connection. Its state is grouped by
// concern, and each group's methods are in the file that defines it.
type Conn struct {
	cfg     Config
	session Session
	origin  time.Duration // where our timestamps start

	sender   sender
	recovery recovery
	control  control
	claim    claim
	outbox   outbox
	receiver receiver
	acks     acks
	riders   riders
	gaps     gaps
	arrivals arrivals
	inbox    inbox
	mtu      mtuSearch
	batching batching
	liveness liveness
	closing  closing

	// pathRTT leaves out the time that a host sat on a packet, so it shows the
	// network's queues. hostRTT includes our own delay, so it suits timers.
	pathRTT, hostRTT rttFilter
	traffic          Traffic

	head    [wire.HeaderBytes]byte
	scratch [maxControlBytes]byte
}

// New returns the connection that a handshake has established.
func New(now time.Duration, cfg Config, session Session) *Conn {
	if cfg.Controller == nil {
		cfg.Controller = cc.Default()
	}
	if cfg.OverheadBytes == 0 {
		cfg.OverheadBytes = MSSOverhead
	}
	c := &Conn{cfg: cfg, session: session, origin: now}
	if session.RTT > 0 {
		c.hostRTT.add(session.RTT)
	}
	c.sender = sender{
		buf:          buffer.NewSend(buffer.Owner{Budget: cfg.SendBudget, Messages: session.Messages, Wake: cfg.Wake}, session.PayloadBytes),
		payloadBytes: session.PayloadBytes,
		queueBytes:   minQueueBytes,
		limitSince:   now,
	}
	c.sender.buf.Defer(session.Messages && session.Extended) // until a report says otherwise
	c.sender.peerLimit = initialWindow(c.packetBytes(), session.PeerWindow)
	window := initialWindow(c.packetBytes(), session.Window)
	c.receiver = receiver{
		buf:       buffer.NewReceive(buffer.Owner{Budget: cfg.ReceiveBudget, Messages: session.Messages, Wake: cfg.Wake}, session.PayloadBytes),
		maxWindow: uint64(session.Window),
		allowance: window,
		granted:   window,
	}
	if !session.Extended {
		// A plain peer starts from the window in our handshake.
		c.receiver.granted = uint64(session.Window)
	}
	c.acks = acks{dueAt: Never, repeatAt: Never, everyBytes: 2 * session.PayloadBytes, limit: window}
	c.mtu.nextAt = Never
	c.claim = claim{holder: host.Holder{Wake: cfg.Wake}, peerBytes: maxCreditBytes, ackedAt: now}
	c.liveness = liveness{heardAt: now, askedAt: now, waitingSince: Never}
	if session.Unconfirmed {
		c.liveness.holdUntil = now + confirmWait
	}
	if session.Unproved {
		c.sender.peerLimit = 0
	}
	if session.Proves {
		c.acks.dueAt = now + proofDelay
		c.riders.onPeerFlags(wire.FlagTakesRiders, session.PayloadBytes) // as all do that give passes
	}
	c.SetMaxRate(now, cfg.MaxBytesPerSecond)
	c.SetController(now, cfg.Controller)
	return c
}

// packetBytes is the size on the path of the largest packet we now send.
func (c *Conn) packetBytes() int { return c.sender.payloadBytes + c.cfg.OverheadBytes }

func (c *Conn) stamp(t time.Duration) wire.Micros { return wire.ToMicros(t - c.origin) }

// Receive takes a datagram that came from the peer's address with our socket ID.
func (c *Conn) Receive(now time.Duration, in *Input) {
	if c.closing.phase >= phaseResetting {
		return
	}
	h, body, ok := wire.Parse(in.Data)
	switch {
	case !ok:
	case h.IsData():
		ok = c.onData(now, in, h, body)
	case h.Kind() == wire.KindHandshake:
		return // the driver's business
	default:
		ok = c.onControl(now, in, h, body)
	}
	if c.sendEnded() {
		c.settleClaim(now, c.claim.asked)
	}
	if !ok {
		c.traffic.Invalid++
		return
	}
	c.heard(now)
}

// onControl reports whether the packet was valid.
func (c *Conn) onControl(now time.Duration, in *Input, h wire.Header, body []byte) bool {
	switch h.Kind() {
	case wire.KindAck:
		wasParked, ok := c.parked(), c.onAck(now, in, h, body)
		if wasParked && !c.parked() {
			c.recovery.restart(now) // whose timer has not been running
		}
		return ok
	case wire.KindAck2:
		c.onAck2(now, in.At, h.Info)
	case wire.KindNak:
		return c.onNak(now, in.At, h, body)
	case wire.KindShutdown:
		return c.onShutdown(now)
	case wire.KindDrop:
		return c.onDrop(in.At, wire.MessageWord(h.Info), body)
	}
	if !c.session.Extended {
		return true // UDT ignores the types it does not know
	}
	switch h.Kind() {
	case wire.KindReset:
		c.finish(now, ErrReset)
	case wire.KindKeepAlive:
		c.recovery.stuckSince = now // the peer is alive but not reading, which is no stall
	case wire.KindChallenge:
		c.liveness.challenge, c.liveness.challenged = h.Token(), true
	case wire.KindProbe:
		c.mtu.answerBytes = max(c.mtu.answerBytes, min(len(body), c.session.PayloadBytes))
	case wire.KindProbeAck:
		return c.onProbeAck(now, h.Info)
	case wire.KindFragment:
		return c.onFragment(now, in, h, body)
	}
	return true
}

// Transmit runs the timers that are due, then sends any control packets and
// one burst of data. It returns the number of data packets sent.
func (c *Conn) Transmit(now time.Duration, out Output, quota host.Quota) int {
	c.control.hostBurst = quota.MinBurstPackets
	c.claim.ownBytes = cmp.Or(quota.ReceiveBytes, c.claim.ownBytes)
	asked := c.claim.asked
	c.checkLiveness(now, cmp.Or(quota.ReadAt, now))
	c.sendResponse(out)
	sent := 0
	if c.closing.phase == phaseOpen && now >= c.liveness.holdUntil {
		c.checkRecovery(now)
		c.runController(now)
		c.sendAck2(out)
		c.sendNaks(now, out)
		c.sendProbes(now, out)
		c.expireMessages(now, out)
		if sent = c.sendBurst(now, out, quota.MaxBurstPackets); sent > 0 || c.acks.ping {
			c.liveness.asked(now)
		}
		c.sendAcks(now, out) // last, so that a report can tell of the burst
		c.sendKeepAlive(now, out)
	}
	c.advanceClose(now, out)
	c.settleClaim(now, asked)
	return sent
}

// NextWake returns when Transmit next has work. That may be in the past.
func (c *Conn) NextWake() time.Duration {
	if c.liveness.challenged && !c.Done() {
		return 0
	}
	if c.closing.phase != phaseOpen {
		return c.closing.nextAt
	}
	if c.liveness.holdUntil > 0 {
		return min(c.liveness.holdUntil, c.liveness.linger.tryAt(c.lingerFrom(), c.cfg.Linger))
	}
	if c.recovery.ack2Due || c.mtu.answerBytes > 0 || c.satisfied() {
		return 0
	}
	_, sendAt := c.nextSend()
	return min(sendAt, c.senderWake(), c.acks.wake(), c.acks.repeatAt,
		c.nakWake(), c.mtu.nextAt, c.livenessWake(), c.claim.wake(), c.expiryWake())
}

// sendControl sends a control packet whose body is usually in c.scratch.
func (c *Conn) sendControl(out Output, kind wire.Kind, info uint32, stamp wire.Micros, body []byte) bool {
	wire.Header{Lead: uint32(kind), Info: info, Stamp: stamp, Dest: c.session.PeerID}.Put(&c.head)
	return out.Send(c.head[:], body)
}

// sendSignal sends a control packet that has no body.
func (c *Conn) sendSignal(out Output, kind wire.Kind, info uint32) bool {
	return c.sendControl(out, kind, info, 0, wire.AppendPad(c.scratch[:0]))
}
