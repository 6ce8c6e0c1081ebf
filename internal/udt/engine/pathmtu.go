package engine

import (
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

const (
	// suspectResends losses of one packet start a search.
	suspectResends = 2
	searchRounds   = 3
	// regrowAfter is how often a narrowed connection tries larger packets.
	regrowAfter = 30 * time.Second
	// probeCopies of the deciding sizes keep random loss from narrowing the path.
	probeCopies = 3
)

// commonMTUs are tried besides the agreed size: Ethernet with and without the
// usual tunnels, and the least that IPv6 and IPv4 promise.
var commonMTUs = [...]int{8900, 8000, 4000, 2000, 1500, 1492, 1480, 1460, 1450, 1420, 1400, 1380, 1340, 1280, 1200, 1000, MinMSS}

var padding [MaxMSS]byte

// mtuSearch finds the largest packet that reaches an xdpudt peer. It does not
// rely on ICMP, which is often filtered. Sizes are of payloads.
type mtuSearch struct {
	nextAt      time.Duration // of the next round, or Never
	endedAt     time.Duration
	rounds      int // sent in this search
	bestBytes   int // confirmed in this search
	answerBytes int // the largest probe from the peer that awaits our answer

	// The one packet being put together from fragments.
	partial    []byte
	partialSeq wire.Seq
}

// suspectMTU starts a search if a packet keeps getting lost.
func (c *Conn) suspectMTU(now time.Duration, rec *record) {
	m := &c.mtu
	if c.session.Extended && rec.resends >= suspectResends && m.rounds == 0 &&
		int(rec.size)+c.cfg.OverheadBytes > MinMSS && c.session.PayloadBytes >= MinMSS-MSSOverhead &&
		c.recovery.stuckSince+c.hostRTT.bound() < now && now-m.endedAt > 8*c.retryAfter(0) {
		m.nextAt = now
	}
}

func (c *Conn) sendProbes(now time.Duration, out Output) {
	m := &c.mtu
	if m.answerBytes > 0 && c.sendSignal(out, wire.KindProbeAck, uint32(m.answerBytes)) {
		m.answerBytes = 0
	}
	if now < m.nextAt {
		return
	}
	if m.rounds == searchRounds {
		c.endSearch(now)
		return
	}
	// Most searches follow plain bad luck, and the first round ends those.
	// The probes go from small to large, so that the last answer is the best.
	if m.rounds > 0 || c.sender.payloadBytes < c.session.PayloadBytes {
		for i := len(commonMTUs) - 1; i >= 0; i-- {
			if size := commonMTUs[i] - c.cfg.OverheadBytes; size > m.bestBytes && size < c.session.PayloadBytes {
				c.sendProbe(out, size)
			}
		}
	}
	c.sendProbe(out, c.session.PayloadBytes)
	m.rounds++
	m.nextAt = now + c.retryAfter(m.rounds)
}

func (c *Conn) sendProbe(out Output, size int) {
	copies := 1
	if size == c.sender.payloadBytes {
		copies = probeCopies
	}
	for range copies {
		c.sendControl(out, wire.KindProbe, 0, 0, padding[:size])
	}
}

func (c *Conn) onProbeAck(now time.Duration, size uint32) bool {
	m := &c.mtu
	if size > uint32(c.session.PayloadBytes) || int(size)+c.cfg.OverheadBytes < MinMSS || size <= wire.FragmentBytes {
		return false
	}
	if m.rounds > 0 {
		if m.bestBytes = max(m.bestBytes, int(size)); m.bestBytes == c.session.PayloadBytes {
			c.endSearch(now)
		}
	}
	return true
}

func (c *Conn) endSearch(now time.Duration) {
	m := &c.mtu
	if m.bestBytes > 0 { // with no answer at all, the path is down rather than narrow
		c.sender.payloadBytes = m.bestBytes
	}
	m.rounds, m.bestBytes, m.endedAt, m.nextAt = 0, 0, now, Never
	if c.sender.payloadBytes < c.session.PayloadBytes {
		m.nextAt = now + regrowAfter
	}
}

// sendFragments resends a packet that no longer fits the path.
func (c *Conn) sendFragments(now time.Duration, out Output, n uint64, word wire.MessageWord, payload []byte) bool {
	wire.Header{
		Lead: uint32(wire.KindFragment), Info: uint32(c.session.SendISN.Add(n)),
		Stamp: c.stamp(now), Dest: c.session.PeerID,
	}.Put(&c.head)
	for offset := 0; offset < len(payload); {
		end := min(offset+c.sender.payloadBytes-wire.FragmentBytes, len(payload))
		f := wire.Fragment{Word: word, Size: uint16(len(payload)), Offset: uint16(offset)}
		if !out.Send(f.Append(append(c.scratch[:0], c.head[:]...)), payload[offset:end]) {
			return false
		}
		offset = end
	}
	return true
}

// onFragment puts together the pieces of one packet, which must come in order.
func (c *Conn) onFragment(in *Input, h wire.Header, body []byte) bool {
	m, seq := &c.mtu, wire.Seq(h.Info)
	f, piece, ok := wire.ParseFragment(body)
	if !ok || seq > wire.MaxSeq || int(f.Size) > c.session.PayloadBytes {
		return false
	}
	if f.Offset == 0 {
		m.partial, m.partialSeq = m.partial[:0], seq
	} else if seq != m.partialSeq || int(f.Offset) != len(m.partial) {
		return true
	}
	if m.partial = append(m.partial, piece...); len(m.partial) < int(f.Size) {
		return true
	}
	return c.onData(in, wire.Header{Lead: uint32(seq), Info: uint32(f.Word), Stamp: h.Stamp}, m.partial)
}

// narrowPathSuspected reports whether there is evidence that the path drops
// packets for their size.
func (c *Conn) narrowPathSuspected() bool {
	s := &c.sender
	return s.acked < s.next && int(s.record(s.acked).size)+c.cfg.OverheadBytes > MinMSS && c.recovery.progressAt <= c.recovery.stuckSince
}
