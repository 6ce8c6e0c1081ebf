package samples

import (
	"fmt"
	"net/netip"
	"time"
)

const (
	// UDT has no magic number, so a flow proves itself by provingRun packets
	// in sequence. Up to maxCandidates may be on their way there.
	provingRun    = 8
	maxCandidates = 4096
	// maxFlows bounds memory: each flow has estimators of its own.
	maxFlows = 64
)

type flowKey struct {
	from, to netip.AddrPort
	socket   uint32
	// A packet that is captured on two devices is in two flows.
	device       int
	cookedDevice uint32
}

type dataPacket struct {
	key             flowKey
	seq, sentMicros uint32
	bytes           int
	at              time.Time
}

// flow unwraps one connection's 31-bit sequence numbers and 32-bit times.
type flow struct {
	run    int
	last   dataPacket
	number int64
	sent   time.Duration
}

// flowTable sorts a capture's packets into runs, one per flow.
type flowTable struct {
	sink       Sink
	start      time.Time
	candidates map[flowKey][]dataPacket
	flows      map[flowKey]*flow
	runs       []Run
	overflow   bool
	fine       bool // a stamp was finer than a microsecond
}

func newFlowTable(sink Sink) *flowTable {
	return &flowTable{sink: sink, candidates: map[flowKey][]dataPacket{}, flows: map[flowKey]*flow{}}
}

func (t *flowTable) add(d dataPacket) {
	if f := t.flows[d.key]; f != nil {
		t.emit(f, d)
		return
	}
	held := t.candidates[d.key]
	if len(held) > 0 && seqDistance(held[len(held)-1].seq, d.seq) != 1 {
		held = held[:0]
	}
	if held = append(held, d); len(held) < provingRun {
		if len(t.candidates) == maxCandidates {
			clear(t.candidates)
		}
		t.candidates[d.key] = held
		return
	}
	delete(t.candidates, d.key)
	t.startFlow(held)
}

func (t *flowTable) startFlow(held []dataPacket) {
	if len(t.runs) == maxFlows {
		t.overflow = true
		return
	}
	first := held[0]
	if len(t.runs) == 0 {
		t.start = first.at
	}
	t.runs = append(t.runs, Run{Label: fmt.Sprintf("flow %d: %v to %v", len(t.runs)+1, first.key.from, first.key.to)})
	// The offset keeps Number%16, and leaves room for resent packets below it.
	f := &flow{run: len(t.runs), last: first, number: 1<<31 + int64(first.seq)}
	t.flows[first.key] = f
	for _, d := range held {
		t.emit(f, d)
	}
}

func (t *flowTable) emit(f *flow, d dataPacket) {
	f.number += int64(seqDistance(f.last.seq, d.seq))
	f.sent += time.Duration(int32(d.sentMicros-f.last.sentMicros)) * time.Microsecond
	f.last = d
	t.fine = t.fine || d.at.Nanosecond()%1000 != 0
	// An hour's lead keeps stamps positive for flows that began before the first proved itself.
	t.sink.Packet(f.run, Packet{Number: uint64(f.number), Bytes: d.bytes, Sent: f.sent, Kernel: d.at.Sub(t.start) + time.Hour})
}

func seqDistance(from, to uint32) int32 { return int32((to-from)<<1) >> 1 }

// finish ends the runs, and returns what the reader of a report should know.
func (t *flowTable) finish() (note string) {
	for i, r := range t.runs {
		t.sink.EndRun(i+1, r)
	}
	if t.overflow {
		note += fmt.Sprintf("Only the first %d flows were read; filter the capture for the others. ", maxFlows)
	}
	if !t.fine {
		note += "Stamps are whole microseconds, too coarse above 1 Gbit/s; capture with tcpdump --nano."
	}
	return note
}
