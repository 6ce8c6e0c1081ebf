package engine

import "time"

const (
	// Up to slowPackets in a sample it costs little to go without GSO. Few of them are
	// in batches, so a smaller loss counts: the probe pairs alone are an eighth.
	slowPackets = 4096
	// For soonSamples after GSO resumes, heavy loss is always blamed on it.
	soonSamples = 8
	// gsoBackoff multiplies the time without GSO then.
	gsoBackoff = 8
	// unlikelyResends of one packet cut a sample short, before the controller has given the path up.
	unlikelyResends = 2
)

// gsoCheck is for hosts that spoil every packet of a batch, as NAT does to GSO on a
// device without checksum offload. Heavy loss is the only sign of that, so GSO is then
// off for a while. If the loss soon returns with it, the next while is much longer.
type gsoCheck struct {
	sampledAt        time.Duration
	sent, resent     uint64 // at sampledAt
	offFor, offUntil time.Duration
}

func (g *gsoCheck) off(now time.Duration, q *sendQueue) bool {
	t, trips := &q.traffic, 2*q.hostRTT.bound()
	sample := minTimeout + trips
	sent, resent := t.PacketsSent-g.sent, t.PacketsResent-g.resent
	heavy := resent > sent/2 || resent > sent/10 && sent <= slowPackets
	ended := now-g.sampledAt >= sample
	if now >= g.offUntil && heavy && (ended || now-g.sampledAt >= trips && q.oldestResends() >= unlikelyResends) {
		if now-g.offUntil > max(g.offFor, soonSamples*sample) {
			g.offFor = 0
		}
		g.offFor = max(gsoBackoff*g.offFor, sample)
		g.offUntil = now + g.offFor
	}
	off := now < g.offUntil
	if off || ended {
		g.sampledAt = now
		g.sent, g.resent = t.PacketsSent, t.PacketsResent
	}
	return off
}
