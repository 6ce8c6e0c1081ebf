package engine

import (
	"time"

	"github.com/xdpudt/xdpudt/cc"
)

const (
	// lightAckPackets is the most data packets between two ACKs of any form.
	lightAckPackets = 64
	// acksPerTrip extended ACKs are sent in a round trip, and one more for each
	// sparsePackets. Those in flight bound the queue on a narrow way back, since it
	// lengthens the round trip, and the rest take under 1/200 of the data's rate.
	acksPerTrip, sparsePackets = 4, 16
	// Up to requestLength packets may be a request, whose ACK waits for the answer.
	requestLength = 8
)

// ackTimer decides when to acknowledge. A plain peer gets a full ACK every SYN and
// light ones between. An xdpudt peer gets about four extended ACKs in a round trip,
// of which one per SYN is numbered and so asks for an ACK2.
type ackTimer struct {
	*path
	dueAt   time.Duration
	confirm bool // the next ACK must be numbered
	// conversing is true if this end lately answered data within an ackDelay.
	conversing bool

	everyBytes                   int // payload that earns an ACK before its time
	pendingBytes, pendingPackets int
	marks                        uint32
	// The latest new data reached the host at arrivedAt, and the engine at takenAt.
	arrivedAt, takenAt time.Duration
	sentAt, spacing    time.Duration // of the latest ACK, and the least until the next timed one
	numberedAt         time.Duration
}

// onStored notes new data. If that seems part of a request, by being among its first
// packets, the ACK waits to be piggybacked on the answer.
func (t *ackTimer) onStored(now time.Duration, in *Input, bytes int) {
	t.arrivedAt, t.takenAt = in.At, now
	t.pendingBytes += bytes
	t.pendingPackets++
	if in.CE {
		t.marks++
	}
	awaitsAnswer := t.conversing && t.pendingPackets < requestLength
	if t.pendingBytes >= t.everyBytes && !awaitsAnswer || t.pendingPackets >= lightAckPackets {
		t.dueAt = 0
	}
}

// schedule asks for an ACK within the ACK delay, which leaves the application time to answer.
func (t *ackTimer) schedule(now time.Duration) {
	if t.dueAt != Never {
		return
	}
	soonest := t.numberedAt + cc.SYN
	if t.session.Extended {
		soonest = t.sentAt + t.spacing
	}
	t.dueAt = max(now+t.ackDelay(), soonest)
}

// tune spaces the extended ACKs, given the packets that arrived over a time.
func (t *ackTimer) tune(packets float64, over time.Duration) {
	perTrip := packets * float64(max(t.hostRTT.mean(), minAckDelay)) / float64(over)
	t.everyBytes = t.session.PayloadBytes * int(min(max(perTrip/acksPerTrip, 2), lightAckPackets))
	t.spacing = time.Duration(float64(t.hostRTT.mean()) / max(acksPerTrip, perTrip/sparsePackets))
}

func (t *ackTimer) disarm() {
	t.dueAt = Never
	t.pendingBytes = 0
}
