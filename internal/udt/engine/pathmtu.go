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
	// probesPerTimeout spaces probes, so that no queue or policer sees a burst.
	probesPerTimeout = 8
	// searchGapTimeouts probe timeouts pass between two searches.
	searchGapTimeouts = 8
	// leastRoundGap lets a policer earn tokens for a whole packet between rounds.
	leastRoundGap = 100 * time.Millisecond
)

// commonMTUs are tried besides the agreed size: Ethernet with and without the
// usual tunnels, and the least that IPv6 and IPv4 promise.
var commonMTUs = [...]int{8900, 8000, 4000, 2000, 1500, 1492, 1480, 1460, 1450, 1420, 1400, 1380, 1340, 1280, 1200, 1000, MinMSS}

var padding [MaxMSS]byte

// mtuSearch finds the largest packet that reaches an xdpudt peer. It does not
// rely on ICMP, which is often filtered. Sizes are of payloads.
type mtuSearch struct {
	*path
	nextAt             time.Duration // of the next probe, or Never
	beganAt, endedAt   time.Duration
	regrowAfter        time.Duration
	rounds             int // begun in this search
	suspectBytes       int // of the packet that keeps getting lost, or zero when regrowing
	smallBytes         int // sent in smaller packets since, less all that has arrived
	probedBytes        int // the last size tried in this round, or zero between rounds
	bestBytes, answers int // the largest size confirmed in this search, and how often
	answerBytes        int // the largest probe from the peer that awaits our answer
}

// suspect starts a search if a packet that was just retransmitted keeps getting lost.
func (m *mtuSearch) suspect(now time.Duration, rec *record, progressAt, stuckSince time.Duration) {
	silent := progressAt+m.hostRTT.bound() < now
	if m.session.Extended && (rec.resends >= 2*suspectResends || rec.resends >= suspectResends && silent) && m.rounds == 0 &&
		int(rec.size)+m.cfg.OverheadBytes > MinMSS && m.session.PayloadBytes >= MinMSS-MSSOverhead &&
		stuckSince+m.hostRTT.bound() < now && now-m.endedAt > searchGapTimeouts*m.probeTimeout(0) {
		m.nextAt = now
		m.smallBytes, m.suspectBytes = 0, min(int(rec.size), m.payloadBytes)
	}
}

// onDelivered takes bytes reported with the answer to a packet sent at sentAt.
// It ends a search once small packets cannot account for what has arrived.
func (m *mtuSearch) onDelivered(now, sentAt time.Duration, bytes int) {
	if m.rounds > 0 && m.suspectBytes > 0 && sentAt >= m.beganAt+m.hostRTT.mean() {
		m.smallBytes -= bytes
		if m.smallBytes <= -m.suspectBytes {
			m.endSearch(now, m.payloadBytes)
		}
	}
}

func (m *mtuSearch) onSent(bytes int) {
	if bytes < m.suspectBytes {
		m.smallBytes += bytes
	}
}

func (m *mtuSearch) sendProbes(now time.Duration, out Output) {
	if m.answerBytes > 0 && m.sendSignal(out, wire.KindProbeAck, uint32(m.answerBytes)) {
		m.answerBytes = 0
	}
	if now < m.nextAt {
		return
	}
	if m.probedBytes == 0 {
		switch {
		case m.rounds >= leastRounds && m.answers >= 2:
			m.endSearch(now, m.bestBytes)
			return
		case m.rounds == mostRounds: // the path is down or lossy rather than narrow
			m.endSearch(now, m.payloadBytes)
			return
		case m.rounds == 0:
			m.beganAt = now
		}
		m.rounds++
	}
	m.nextAt = now + max(m.probeTimeout(0), leastRoundGap)
	m.probedBytes = m.nextProbeBytes()
	if m.probedBytes > 0 {
		m.sendControl(out, wire.KindProbe, 0, 0, padding[:m.probedBytes])
		m.nextAt = now + m.probeTimeout(0)/probesPerTimeout
	}
}

// nextProbeBytes goes from the agreed size down to the best so far, and then returns zero.
func (m *mtuSearch) nextProbeBytes() int {
	if m.probedBytes == 0 {
		return m.session.PayloadBytes
	}
	// Most searches follow plain bad luck, and the first probe ends those.
	if m.rounds == 1 && m.payloadBytes == m.session.PayloadBytes {
		return 0
	}
	for _, mtu := range commonMTUs {
		if size := mtu - m.cfg.OverheadBytes; size < m.probedBytes && size >= m.bestBytes {
			return size
		}
	}
	return 0
}

func (m *mtuSearch) onProbe(bytes int) {
	m.answerBytes = max(m.answerBytes, min(bytes, m.session.PayloadBytes))
}

func (m *mtuSearch) onProbeAck(now time.Duration, size uint32) bool {
	if size > uint32(m.session.PayloadBytes) || int(size)+m.cfg.OverheadBytes < MinMSS || size <= wire.FragmentBytes {
		return false
	}
	switch bytes := int(size); {
	case m.rounds == 0:
	case bytes == m.session.PayloadBytes:
		m.endSearch(now, bytes)
	case bytes > m.bestBytes:
		m.bestBytes, m.answers = bytes, 1
	case bytes == m.bestBytes:
		m.answers++
	}
	return true
}

func (m *mtuSearch) endSearch(now time.Duration, payloadBytes int) {
	if m.suspectBytes == 0 {
		// Packets of today's size are getting through, whatever became of the probes.
		payloadBytes = max(payloadBytes, m.payloadBytes)
	}
	if payloadBytes < m.payloadBytes {
		m.regrowAfter = firstRegrow
	}
	m.payloadBytes = payloadBytes
	*m = mtuSearch{path: m.path, nextAt: Never, endedAt: now, regrowAfter: m.regrowAfter, answerBytes: m.answerBytes}
	if payloadBytes < m.session.PayloadBytes {
		m.nextAt, m.regrowAfter = now+m.regrowAfter, min(2*m.regrowAfter, lastRegrow)
	}
}

// sendFitted retransmits a packet, in fragments if it no longer fits the path.
func (m *mtuSearch) sendFitted(out Output, data wire.Header, payload []byte) bool {
	if len(payload) <= m.payloadBytes {
		sent := m.sendData(out, data, payload)
		if sent {
			m.onSent(len(payload))
		}
		return sent
	}
	head := wire.Header{Lead: uint32(wire.KindFragment), Info: data.Lead, Stamp: data.Stamp, Dest: data.Dest}
	for offset := 0; offset < len(payload); {
		end := min(offset+m.payloadBytes-wire.FragmentBytes, len(payload))
		f := wire.Fragment{Word: wire.MessageWord(data.Info), Size: uint16(len(payload)), Offset: uint16(offset)}
		if !out.Send(f.Append(head.Append(m.scratch[:0])), payload[offset:end]) {
			return false
		}
		m.onSent(end - offset)
		offset = end
	}
	return true
}
