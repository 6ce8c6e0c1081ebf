package engine

import (
	"time"

	"github.com/xdpudt/xdpudt/internal/udt/wire"
)

const (
	// suspectResends losses of one packet start a search if nothing else
	// arrives either, and twice as many in any case.
	suspectResends = 2
	// A search narrows the path after leastRounds, if the same size was the
	// largest to pass in two. Loss and policers do not pick one size twice.
	leastRounds, mostRounds = 3, 6
	// A narrowed connection tries larger packets again after firstRegrow, and
	// then after twice as long each time, up to lastRegrow.
	firstRegrow, lastRegrow = 2 * time.Second, 30 * time.Second
	// probesPerRetry spaces probes, so that no queue or policer sees a burst.
	probesPerRetry = 8
	// leastRoundGap lets a policer earn room for a whole packet between rounds.
	leastRoundGap = 100 * time.Millisecond
)

// commonMTUs are tried besides the agreed size: Ethernet with and without the
// usual tunnels, and the least that IPv6 and IPv4 promise.
var commonMTUs = [...]int{8900, 8000, 4000, 2000, 1500, 1492, 1480, 1460, 1450, 1420, 1400, 1380, 1340, 1280, 1200, 1000, MinMSS}

var padding [MaxMSS]byte

// mtuSearch finds the largest packet that reaches an xdpudt peer. It does not
// rely on ICMP, which is often filtered. Sizes are of payloads.
type mtuSearch struct {
	nextAt             time.Duration // of the next probe, or Never
	beganAt, endedAt   time.Duration
	regrowAfter        time.Duration
	rounds             int // begun in this search
	suspectBytes       int // of the packet that keeps getting lost, or zero when regrowing
	smallBytes         int // sent in smaller packets since, less all that has arrived
	probedBytes        int // the last size tried in this round, or zero between rounds
	bestBytes, answers int // the largest size confirmed in this search, and how often
	answerBytes        int // the largest probe from the peer that awaits our answer

	// The one packet being put together from fragments.
	partial    []byte
	partialSeq wire.Seq
}

// suspectMTU starts a search if a packet keeps getting lost.
func (c *Conn) suspectMTU(now time.Duration, rec *record) {
	m, silent := &c.mtu, c.recovery.progressAt+c.hostRTT.bound() < now
	if c.session.Extended && (rec.resends >= 2*suspectResends || rec.resends >= suspectResends && silent) && m.rounds == 0 &&
		int(rec.size)+c.cfg.OverheadBytes > MinMSS && c.session.PayloadBytes >= MinMSS-MSSOverhead &&
		c.recovery.stuckSince+c.hostRTT.bound() < now && now-m.endedAt > 8*c.retryAfter(0) {
		m.nextAt, m.smallBytes, m.suspectBytes = now, 0, min(int(rec.size), c.sender.payloadBytes)
	}
}

// noteArrived takes bytes reported with the answer to a packet sent at sentAt.
// It ends a search once small packets cannot account for what has arrived.
func (c *Conn) noteArrived(now, sentAt time.Duration, bytes int) {
	if m := &c.mtu; m.rounds > 0 && m.suspectBytes > 0 && sentAt >= m.beganAt+c.hostRTT.mean() {
		if m.smallBytes -= bytes; m.smallBytes <= -m.suspectBytes {
			c.endSearch(now, c.sender.payloadBytes)
		}
	}
}

func (m *mtuSearch) noteSent(bytes int) {
	if bytes < m.suspectBytes {
		m.smallBytes += bytes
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
	if m.probedBytes == 0 {
		switch {
		case m.rounds >= leastRounds && m.answers >= 2:
			c.endSearch(now, m.bestBytes)
			return
		case m.rounds == mostRounds: // the path is down or lossy rather than narrow
			c.endSearch(now, c.sender.payloadBytes)
			return
		case m.rounds == 0:
			m.beganAt = now
		}
		m.rounds++
	}
	m.nextAt = now + max(c.retryAfter(0), leastRoundGap)
	if m.probedBytes = c.nextProbeBytes(); m.probedBytes > 0 {
		c.sendControl(out, wire.KindProbe, 0, 0, padding[:m.probedBytes])
		m.nextAt = now + c.retryAfter(0)/probesPerRetry
	}
}

// nextProbeBytes goes from the agreed size down to the best so far, and then returns zero.
func (c *Conn) nextProbeBytes() int {
	m := &c.mtu
	if m.probedBytes == 0 {
		return c.session.PayloadBytes
	}
	// Most searches follow plain bad luck, and the first probe ends those.
	if m.rounds == 1 && c.sender.payloadBytes == c.session.PayloadBytes {
		return 0
	}
	for _, mtu := range commonMTUs {
		if size := mtu - c.cfg.OverheadBytes; size < m.probedBytes && size >= m.bestBytes {
			return size
		}
	}
	return 0
}

func (c *Conn) onProbeAck(now time.Duration, size uint32) bool {
	m := &c.mtu
	if size > uint32(c.session.PayloadBytes) || int(size)+c.cfg.OverheadBytes < MinMSS || size <= wire.FragmentBytes {
		return false
	}
	switch bytes := int(size); {
	case m.rounds == 0:
	case bytes == c.session.PayloadBytes:
		c.endSearch(now, bytes)
	case bytes > m.bestBytes:
		m.bestBytes, m.answers = bytes, 1
	case bytes == m.bestBytes:
		m.answers++
	}
	return true
}

func (c *Conn) endSearch(now time.Duration, payloadBytes int) {
	m := &c.mtu
	if m.suspectBytes == 0 {
		// Packets of today's size are getting through, whatever became of the probes.
		payloadBytes = max(payloadBytes, c.sender.payloadBytes)
	}
	if payloadBytes < c.sender.payloadBytes {
		m.regrowAfter = firstRegrow
	}
	c.sender.payloadBytes = payloadBytes
	m.rounds, m.suspectBytes, m.probedBytes, m.bestBytes, m.answers = 0, 0, 0, 0, 0
	m.endedAt, m.nextAt = now, Never
	if payloadBytes < c.session.PayloadBytes {
		m.nextAt, m.regrowAfter = now+m.regrowAfter, min(2*m.regrowAfter, lastRegrow)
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
		c.mtu.noteSent(end - offset)
		offset = end
	}
	return true
}

// onFragment puts together the pieces of one packet, which must come in order.
func (c *Conn) onFragment(now time.Duration, in *Input, h wire.Header, body []byte) bool {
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
	return c.onData(now, in, wire.Header{Lead: uint32(seq), Info: uint32(f.Word), Stamp: h.Stamp}, m.partial)
}

// narrowPathSuspected reports whether there is evidence that the path drops
// packets for their size.
func (c *Conn) narrowPathSuspected() bool {
	s, r := &c.sender, &c.recovery
	if s.acked == s.next || int(s.record(s.acked).size)+c.cfg.OverheadBytes <= MinMSS {
		return false
	}
	if c.session.Extended {
		return c.mtu.bestBytes > 0 // a smaller probe passed where ours did not
	}
	// The peer hears our small control packets, and has seen no data since.
	return r.inferredAt <= r.stuckSince+c.hostRTT.bound()
}
