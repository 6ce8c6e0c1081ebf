package xdplink

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/xdpudt/xdpudt/afxdp"
	"github.com/xdpudt/xdpudt/bpf"
	"github.com/xdpudt/xdpudt/internal/datapath/frame"
	"github.com/xdpudt/xdpudt/internal/datapath/link"
	"github.com/xdpudt/xdpudt/internal/datapath/mono"
	"github.com/xdpudt/xdpudt/internal/datapath/route"
)

const (
	maxBatch = 256
	// minWireBytes is Ethernet's minimum without the check sequence. Not every
	// driver pads a shorter frame on the zero-copy path.
	minWireBytes = 60
	// minFrameBytes is the room that frame.Template needs.
	minFrameBytes = 64
)

// hop is a flow's way out. The template belongs to the loop that uses the flow.
type hop struct {
	path     *route.Path
	forget   func() // the peer
	released atomic.Bool

	// template was made from macs, ect and dscp.
	macs     *route.MACs
	ect      bool
	dscp     uint8
	template frame.Template
}

func (h *hop) Suspect() { h.path.Suspect() }

func (h *hop) Detour() error { return h.path.Detour() }

func (h *hop) Release() {
	if !h.released.Swap(true) {
		h.path.Release()
		h.forget()
	}
}

// queue is the link.Link of one AF_XDP socket.
type queue struct {
	socket  *afxdp.Socket
	offload bool // the NIC finishes checksums
	gone    <-chan struct{}
	parser  frame.Parser
	frames  [maxBatch][]byte
	down    bool // the last Flush found the interface down

	// gate keeps the packets that wait for us within room chunks, at frameChunks
	// each. It is nil unless the socket is zero-copy.
	gate              *bpf.Gate
	room, frameChunks int
	closing           sync.Mutex // orders Counters and close
	shed              uint64     // by the gate, at close

	held      []heldFlow
	heldCount int // datagrams in held

	txDrops, badChecksums, malformed atomic.Uint64
}

func (q *queue) guard(gate *bpf.Gate) {
	q.gate = gate
	q.moveGate()
}

// moveGate starts from the ring's true state, so no error can build up. Reading
// the gate first counts a packet that arrives meanwhile twice, rather than never.
func (q *queue) moveGate() {
	taken := q.gate.Taken()
	q.gate.SetLimit(taken + uint32(max(q.room-q.socket.Backlog(), 0)/q.frameChunks))
}

// close comes before the program's, in whose memory the gate lies.
func (q *queue) close() error {
	q.closing.Lock()
	defer q.closing.Unlock()
	if q.gate != nil {
		q.shed, q.gate = q.gate.Shed(), nil
	}
	return q.socket.Close()
}

func (q *queue) FD() int { return q.socket.FD() }

// RoomBytes leaves a quarter for reports and small packets. No chunk holds less than Ethernet's payload.
func (q *queue) RoomBytes() int { return q.room * 3 / 4 * 1500 }

func (q *queue) Recv(batch []link.Packet) (int, error) {
	// Zero has to mean that nothing is left, so a batch of bad packets is followed by another.
	for {
		frames := q.frames[:q.socket.Receive(q.frames[:min(len(batch), maxBatch)])]
		if q.gate != nil {
			q.moveGate()
		}
		if len(frames) == 0 {
			return 0, q.checkGone()
		}
		if n := q.parse(frames, batch); n > 0 {
			return n, nil
		}
	}
}

func (q *queue) parse(frames [][]byte, batch []link.Packet) (n int) {
	now := mono.Now()
	for _, f := range frames {
		p, verdict := &batch[n], frame.Malformed
		if len(f) > bpf.StampBytes {
			verdict = q.parser.Parse(f[bpf.StampBytes:], p)
		}
		switch verdict {
		case frame.Good:
			p.Stamp, p.Hardware = bpf.ReadStamps(f, now)
			n++
		case frame.BadChecksum:
			q.badChecksums.Add(1)
		default:
			q.malformed.Add(1)
		}
	}
	return n
}

func (q *queue) checkGone() error {
	select {
	case <-q.gone:
		return afxdp.ErrGone
	default:
		return nil
	}
}

func (q *queue) Send(f *link.Flow, head, body []byte) bool {
	h, ok := f.Hop.(*hop)
	if !ok {
		return q.drop()
	}
	macs := h.path.MACs()
	if macs == nil || len(q.held) > 0 && q.holding(h) != nil {
		return q.hold(f, h, head, body)
	}
	if macs != h.macs || f.ECT != h.ect || f.DSCP != h.dscp {
		h.macs, h.ect, h.dscp = macs, f.ECT, f.DSCP
		h.template = templateFor(f, macs)
	}
	return q.put(&h.template, head, body)
}

func templateFor(f *link.Flow, macs *route.MACs) frame.Template {
	t := frame.NewTemplate(macs.From, macs.To, f.Local, f.Remote, f.ECT)
	t.SetDSCP(f.DSCP)
	return t
}

// put builds a frame in the transmit ring, and returns false if that is full.
func (q *queue) put(t *frame.Template, head, body []byte) bool {
	dst := q.socket.Reserve()
	if dst == nil {
		return q.down && q.drop()
	}
	n := t.HeaderBytes() + len(head) + len(body)
	switch {
	case n > len(dst):
		return q.drop()
	case n < minWireBytes:
		clear(dst[t.Build(dst, head, body):minWireBytes])
		q.socket.Commit(minWireBytes)
	case q.offload:
		q.socket.CommitChecksum(t.BuildUnfinished(dst, head, body), t.HeaderBytes()-frame.UDPBytes, frame.ChecksumOffset)
	default:
		q.socket.Commit(t.Build(dst, head, body))
	}
	return true
}

// drop counts a datagram that was taken but will not be sent.
func (q *queue) drop() (taken bool) {
	q.txDrops.Add(1)
	return true
}

func (q *queue) Flush() (pending bool, err error) {
	if len(q.held) > 0 {
		q.sendHeld()
	}
	pending, err = q.socket.Flush()
	if q.down = err != nil && errors.Is(err, afxdp.ErrDown); q.down {
		err = nil
	}
	return pending || len(q.held) > 0, err
}

func (q *queue) Counters() link.Counters {
	q.closing.Lock()
	defer q.closing.Unlock()
	stats, shed := q.socket.Stats(), q.shed
	if q.gate != nil {
		shed = q.gate.Shed()
	}
	return link.Counters{
		RxHostDrops:  stats.RxDropped + shed,
		TxHostDrops:  stats.TxDropped + q.txDrops.Load(),
		BadChecksums: q.badChecksums.Load(),
		Malformed:    q.malformed.Load(),
	}
}
