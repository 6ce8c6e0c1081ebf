package engine

import (
	"time"

	"github.com/xdpudt/xdpudt/cc"
	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

const (
	// maxControlBytes keeps a control packet's body within the smallest MSS.
	maxControlBytes = 512
	minAckDelay     = time.Millisecond
	// maxIdle keeps middleboxes open, and timestamps comparable, whatever the timeout.
	maxIdle = 20 * time.Second
	// maxBackoff bounds the doubling of the probe timeout, and maxDoublings its shift.
	maxBackoff, maxDoublings = time.Second, 10
)

// path is what every part of a connection shares: the settings, the round trip
// and the times that follow from it, the counters, and the framing of packets.
type path struct {
	cfg     Config
	session Session
	origin  time.Duration // where our timestamps start
	// payloadBytes is what we send in a full packet. It is below the session's if the path is narrower.
	payloadBytes int

	// pathRTT leaves out the time that a host sat on a packet, so it shows the
	// network's queues. hostRTT includes our own delay, so it suits timers.
	pathRTT, hostRTT rttFilter
	sampledAt        time.Duration // when our own data last measured the round trip
	traffic          Traffic

	head    [wire.HeaderBytes]byte
	scratch [maxControlBytes]byte
}

// Extended reports whether the peer is xdpudt.
func (p *path) Extended() bool { return p.session.Extended }

// RTT returns the smoothed round trip of the path, or the handshake's until there is a sample.
func (p *path) RTT() time.Duration {
	if p.pathRTT.smoothed == 0 {
		return p.session.RTT
	}
	return p.pathRTT.smoothed
}

// packetBytes is the size on the path of the largest packet we now send.
func (p *path) packetBytes() int { return p.payloadBytes + p.cfg.OverheadBytes }

// agreedPacketBytes is the same for the largest that the handshake allows.
func (p *path) agreedPacketBytes() int { return p.session.PayloadBytes + p.cfg.OverheadBytes }

func (p *path) stamp(t time.Duration) wire.Micros { return wire.ToMicros(t - p.origin) }

// unstamp returns when we sent a timestamp, rounded down to a microsecond.
func (p *path) unstamp(now time.Duration, stamp wire.Micros) time.Duration {
	return now - (now-p.origin)%time.Microsecond - (p.stamp(now) - stamp).Duration()
}

// ackDelay is the longest that data waits for an xdpudt end's ACK.
func (p *path) ackDelay() time.Duration { return min(max(p.hostRTT.mean()/4, minAckDelay), cc.SYN) }

// probeTimeout returns the wait before the next of several unanswered tries.
func (p *path) probeTimeout(tries int) time.Duration {
	base := p.hostRTT.bound() + p.ackDelay()
	if !p.session.Extended {
		base += 2 * cc.SYN
	}
	most := maxBackoff
	if p.cfg.PeerTimeout > 0 {
		most = min(most, p.cfg.PeerTimeout/countdownTries)
	}
	return max(base, min(base<<min(tries, maxDoublings), most))
}

// keepAliveInterval is the silence after which an idle end asks for a sign of life.
func (p *path) keepAliveInterval() time.Duration {
	if p.cfg.PeerTimeout == 0 {
		return maxIdle
	}
	return min(p.cfg.PeerTimeout/5*2, maxIdle)
}

func (p *path) dataHeader(n uint64, word wire.MessageWord, stamp wire.Micros) wire.Header {
	return wire.Header{Lead: uint32(p.session.SendISN.Add(n)), Info: uint32(word), Stamp: stamp, Dest: p.session.PeerID}
}

func (p *path) sendData(out Output, h wire.Header, payload []byte) bool {
	h.Put(&p.head)
	return out.Send(p.head[:], payload)
}

// sendControl sends a control packet whose body is usually in p.scratch.
func (p *path) sendControl(out Output, kind wire.Kind, info uint32, stamp wire.Micros, body []byte) bool {
	wire.Header{Lead: uint32(kind), Info: info, Stamp: stamp, Dest: p.session.PeerID}.Put(&p.head)
	return out.Send(p.head[:], body)
}

// sendSignal sends a control packet that has no body.
func (p *path) sendSignal(out Output, kind wire.Kind, info uint32) bool {
	return p.sendControl(out, kind, info, 0, wire.AppendPad(p.scratch[:0]))
}
